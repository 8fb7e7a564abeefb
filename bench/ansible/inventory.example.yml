# Two Debian hosts with Node.js 20.19 or later, joined by the NICs under test. Reach them over other
# interfaces: attaching an XDP program can reset a NIC. Log in as root, or as a user with passwordless sudo.
all:
  hosts:
    server:
      ansible_host: 192.0.2.10
      ansible_user: root
      ringstack_iface: enp1s0f0 # up, and with an IPv4 address that the client can reach
    client:
      ansible_host: 192.0.2.11
      ansible_user: root
      ringstack_iface: enp1s0f0
  vars:
    ringstack_args: --suite thesis --size 2G --runs 10
