// SPDX-License-Identifier: MIT
//
// Decides whose a frame is. Ours go through the filter to an AF_XDP socket; the rest go to the kernel.
// src/xsk/program.ts and src/xsk/firewall.ts fill the maps, and must agree with the layouts here.
//
// It must load without CAP_PERFMON, which takes three rules:
// - Headers are read with bpf_xdp_load_bytes, since arithmetic on packet pointers is refused.
// - A pointer is tested for null once. The verifier follows the impossible branch of a second test too.
// - Only 64-bit values go on the stack, since Linux 6.1 and 6.12 refuse a narrower write to a slot in use.
//   Whatever else needs an address belongs in `struct scratch`.

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_QUEUES 1024
#define MAX_PORTS 16384
#define MAX_ADDRESSES 1024
#define MAX_ARP_QUESTIONS 1024
#define MAX_ETHER_TYPES 64
#define MAX_FRAGMENTED_DATAGRAMS 1024
#define MAX_RULES 4096
#define MAX_TAGS 2

#define ETHER_TYPE_OFFSET 12
#define TAG_LENGTH 4
#define LINK_HEADERS (ETH_HLEN + MAX_TAGS * TAG_LENGTH)
#define ARP_OPERATION_OFFSET 6
#define ARP_SENDER_OFFSET 14
#define ARP_TARGET_OFFSET 24
#define ARP_REPLY 2
#define ICMP_HEADER_LENGTH 8
#define ICMP_UNREACHABLE 3
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff
#define FRAGMENT_MEMORY_NS 5000000000ULL

enum address_kind { ADDRESS_SHARED = 1, ADDRESS_OWNED };
enum counter { OVERSIZED, FILTERED, UNBOUND_QUEUE, EARLY_FRAGMENTS, COUNTERS };

struct ports {
	__be16 source, destination;
};

struct endpoint {
	__be32 address;
	__be16 port, zero;
};

struct datagram_id {
	__be32 source, destination;
	__be16 id, zero;
};

struct datagram {
	__u64 started;
	__u32 bytes_seen, length;
	__u32 has_first, ours;
};

// In host byte order.
struct rule {
	__u64 packets, bytes;
	__u32 source, source_mask, destination, destination_mask;
	__u16 source_port_min, source_port_max, destination_port_min, destination_port_max;
	__u8 protocol, any_protocol, needs_ports, drop;
	__u32 padding;
};

struct packet {
	struct iphdr ip;
	struct ports ports;
	__u32 payload_at;
	bool has_ports;
};

// One for each CPU. It holds the last frame's values until they are written.
struct scratch {
	__be16 ether_type;
	struct packet packet, quoted;
	struct {
		__be16 operation;
		__be32 sender, target;
	} arp;
	__u8 icmp_type;
	__u32 mtu;
	struct datagram_id datagram_id;
	struct datagram datagram;
};

#define MAP(name, map_type, key_type, value_type, size, flags) \
	struct {                                               \
		__uint(type, map_type);                        \
		__uint(key_size, sizeof(key_type));            \
		__uint(value_size, sizeof(value_type));        \
		__uint(max_entries, size);                     \
		__uint(map_flags, flags);                      \
	} name SEC(".maps")

MAP(sockets, BPF_MAP_TYPE_XSKMAP, __u32, __u32, MAX_QUEUES, 0);
MAP(endpoints, BPF_MAP_TYPE_HASH, struct endpoint, __u32, MAX_PORTS, BPF_F_NO_PREALLOC);
MAP(addresses, BPF_MAP_TYPE_HASH, __be32, __u32, MAX_ADDRESSES, BPF_F_NO_PREALLOC);
MAP(arp_questions, BPF_MAP_TYPE_HASH, __be32, __u32, MAX_ARP_QUESTIONS, BPF_F_NO_PREALLOC);
MAP(ether_types, BPF_MAP_TYPE_HASH, __be16, __u32, MAX_ETHER_TYPES, BPF_F_NO_PREALLOC);
MAP(datagrams, BPF_MAP_TYPE_LRU_HASH, struct datagram_id, struct datagram, MAX_FRAGMENTED_DATAGRAMS, 0);
MAP(longest_frame, BPF_MAP_TYPE_ARRAY, __u32, __u32, 1, 0);
MAP(counters, BPF_MAP_TYPE_ARRAY, __u32, __u64, COUNTERS, 0);
MAP(scratches, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct scratch, 1, 0);

// A whole list of rules is swapped in at once, so no frame ever meets half of one.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, 1);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(key_size, sizeof(__u32));
		__uint(value_size, sizeof(struct rule));
		__uint(max_entries, 1);
		__uint(map_flags, BPF_F_INNER_MAP);
	});
} rule_lists SEC(".maps");

#define READ(ctx, at, into) (bpf_xdp_load_bytes(ctx, at, &(into), sizeof(into)) == 0)

// For keys of up to 64 bits. The object is little-endian, so a shorter key is the first bytes of this one.
static __always_inline void *find(void *map, __u64 key)
{
	return bpf_map_lookup_elem(map, &key);
}

static __always_inline void count(__u32 counter)
{
	__u64 *value = find(&counters, counter);
	if (value)
		__sync_fetch_and_add(value, 1);
}

static __always_inline __u32 kind_of(__be32 address)
{
	__u32 *kind = find(&addresses, address);
	return kind ? *kind : 0;
}

static __always_inline bool is_bound(__be32 address, __be16 port)
{
	return find(&endpoints, address | (__u64)port << 32);
}

static __always_inline bool read_ipv4(struct xdp_md *ctx, __u32 at, struct packet *packet)
{
	if (!READ(ctx, at, packet->ip) || packet->ip.version != 4 || packet->ip.ihl < 5)
		return false;
	__u32 header_length = packet->ip.ihl * 4;
	packet->payload_at = at + header_length;
	packet->has_ports = (packet->ip.protocol == IPPROTO_UDP || packet->ip.protocol == IPPROTO_TCP) &&
			    !(packet->ip.frag_off & bpf_htons(FRAGMENT_OFFSET)) &&
			    bpf_ntohs(packet->ip.tot_len) >= header_length + sizeof(struct ports) &&
			    READ(ctx, packet->payload_at, packet->ports);
	return true;
}

static __always_inline bool is_for_bound_port(const struct packet *packet)
{
	return packet->ip.protocol == IPPROTO_UDP && packet->has_ports &&
	       is_bound(packet->ip.daddr, packet->ports.destination);
}

// Only the first fragment has the ports, so whichever fragment comes first decides for all of them:
// the first one by its port, and any other in favour of the kernel.
static __always_inline bool fragment_is_ours(struct scratch *scratch, bool port_is_bound)
{
	const struct packet *packet = &scratch->packet;
	if (!kind_of(packet->ip.daddr))
		return false;
	__u32 flags = bpf_ntohs(packet->ip.frag_off);
	__u32 offset = (flags & FRAGMENT_OFFSET) * 8;
	__u32 length = bpf_ntohs(packet->ip.tot_len) - packet->ip.ihl * 4;
	__u64 now = bpf_ktime_get_ns();
	struct datagram_id *id = &scratch->datagram_id;
	struct datagram *datagram = &scratch->datagram;
	*id = (struct datagram_id){ packet->ip.saddr, packet->ip.daddr, packet->ip.id, 0 };
	*datagram = (struct datagram){ .started = now, .ours = port_is_bound };

	struct datagram *known = bpf_map_lookup_elem(&datagrams, id);
	if (known) {
		bool id_is_reused = offset == 0 && known->has_first;
		if (!id_is_reused && now - known->started < FRAGMENT_MEMORY_NS)
			*datagram = *known;
	}
	if (port_is_bound && !datagram->ours)
		count(EARLY_FRAGMENTS);

	datagram->bytes_seen += length;
	if (offset == 0)
		datagram->has_first = true;
	if (!(flags & MORE_FRAGMENTS))
		datagram->length = offset + length;
	if (datagram->bytes_seen == datagram->length)
		bpf_map_delete_elem(&datagrams, id);
	else
		bpf_map_update_elem(&datagrams, id, datagram, BPF_ANY);
	return datagram->ours;
}

static __always_inline bool is_error_about_ours(struct xdp_md *ctx, struct scratch *scratch)
{
	struct packet *icmp = &scratch->packet, *quoted = &scratch->quoted;
	if (!READ(ctx, icmp->payload_at, scratch->icmp_type))
		return false;
	__u8 type = scratch->icmp_type;
	if (type != ICMP_UNREACHABLE && type != ICMP_TIME_EXCEEDED && type != ICMP_PARAMETER_PROBLEM)
		return false;
	return read_ipv4(ctx, icmp->payload_at + ICMP_HEADER_LENGTH, quoted) && quoted->has_ports &&
	       quoted->ip.protocol == IPPROTO_UDP && quoted->ip.saddr == icmp->ip.daddr &&
	       is_bound(quoted->ip.saddr, quoted->ports.source);
}

static __always_inline bool is_too_long(struct xdp_md *ctx)
{
	__u32 *longest = find(&longest_frame, 0);
	return longest && bpf_xdp_get_buff_len(ctx) > *longest;
}

// A frame that is too long for us may fit an MTU that has been raised. The kernel can take that one.
static __always_inline bool fits_link(struct xdp_md *ctx, struct scratch *scratch)
{
	scratch->mtu = 0;
	bpf_check_mtu(ctx, 0, &scratch->mtu, 0, 0);
	return bpf_xdp_get_buff_len(ctx) <= scratch->mtu + LINK_HEADERS;
}

static __always_inline bool packet_is_ours(struct xdp_md *ctx, struct scratch *scratch, bool too_long)
{
	const struct packet *packet = &scratch->packet;
	bool is_udp = packet->ip.protocol == IPPROTO_UDP;
	bool is_fragment = packet->ip.frag_off & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET);
	bool port_is_bound = is_for_bound_port(packet) && !(too_long && fits_link(ctx, scratch));
	if (port_is_bound && !is_fragment)
		return true;
	if (kind_of(packet->ip.daddr) == ADDRESS_OWNED)
		return true;
	if (is_fragment)
		return is_udp && fragment_is_ours(scratch, port_is_bound);
	return packet->ip.protocol == IPPROTO_ICMP && is_error_about_ours(ctx, scratch);
}

// On an address that the kernel has, only the replies that the stack is waiting for are taken from it.
static __always_inline bool arp_is_ours(struct xdp_md *ctx, __u32 at, struct scratch *scratch)
{
	if (!READ(ctx, at + ARP_OPERATION_OFFSET, scratch->arp.operation) ||
	    !READ(ctx, at + ARP_SENDER_OFFSET, scratch->arp.sender) ||
	    !READ(ctx, at + ARP_TARGET_OFFSET, scratch->arp.target))
		return false;
	return kind_of(scratch->arp.target) == ADDRESS_OWNED ||
	       (scratch->arp.operation == bpf_htons(ARP_REPLY) && find(&arp_questions, scratch->arp.sender));
}

static __always_inline bool matches(const struct rule *rule, const struct packet *packet)
{
	if ((bpf_ntohl(packet->ip.saddr) & rule->source_mask) != rule->source ||
	    (bpf_ntohl(packet->ip.daddr) & rule->destination_mask) != rule->destination ||
	    (!rule->any_protocol && packet->ip.protocol != rule->protocol))
		return false;
	if (!rule->needs_ports)
		return true;
	// Only the first fragment has ports. The others get the benefit of the doubt: without it they are useless.
	if (packet->ip.frag_off & bpf_htons(FRAGMENT_OFFSET))
		return !rule->drop && (packet->ip.protocol == IPPROTO_UDP || packet->ip.protocol == IPPROTO_TCP);
	__u16 source = bpf_ntohs(packet->ports.source), destination = bpf_ntohs(packet->ports.destination);
	return packet->has_ports && source >= rule->source_port_min && source <= rule->source_port_max &&
	       destination >= rule->destination_port_min && destination <= rule->destination_port_max;
}

struct search {
	void *rules;
	const struct packet *packet;
	__u64 drop;
};

// Returns 1 to end the search.
static long try_rule(__u32 index, struct search *search)
{
	struct rule *rule = find(search->rules, index);
	if (!rule)
		return 1;
	if (!matches(rule, search->packet))
		return 0;
	__sync_fetch_and_add(&rule->packets, 1);
	__sync_fetch_and_add(&rule->bytes, bpf_ntohs(search->packet->ip.tot_len));
	search->drop = rule->drop;
	return 1;
}

static __always_inline bool is_filtered(const struct packet *packet)
{
	struct search search = { .rules = find(&rule_lists, 0), .packet = packet };
	if (search.rules)
		bpf_loop(MAX_RULES, try_rule, &search, 0);
	return search.drop;
}

static __always_inline int redirect(struct xdp_md *ctx, bool too_long)
{
	// GSO or GRO merged datagrams, whose bounds are lost, or the kernel has no use for a frame that we cannot hold.
	if (too_long) {
		count(OVERSIZED);
		return XDP_DROP;
	}
	int verdict = bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
	if (verdict == XDP_PASS)
		count(UNBOUND_QUEUE);
	return verdict;
}

SEC("xdp")
int ringstack(struct xdp_md *ctx)
{
	struct scratch *scratch = find(&scratches, 0);
	if (!scratch)
		return XDP_PASS;
	__u32 at = ETHER_TYPE_OFFSET;
	__be16 type;
	for (int tags = 0;; tags++, at += TAG_LENGTH) {
		if (!READ(ctx, at, scratch->ether_type))
			return XDP_PASS;
		type = scratch->ether_type;
		if (tags == MAX_TAGS || (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD)))
			break;
	}
	at += sizeof(type);

	struct packet *packet = &scratch->packet;
	bool too_long = is_too_long(ctx);
	bool is_ipv4 = type == bpf_htons(ETH_P_IP) && read_ipv4(ctx, at, packet);
	bool ours = is_ipv4 ? packet_is_ours(ctx, scratch, too_long) :
			      type == bpf_htons(ETH_P_ARP) && arp_is_ours(ctx, at, scratch);
	ours = ours || find(&ether_types, type);
	// Fragments that the kernel reassembles for a port of ours must not get round the rules.
	if (is_ipv4 && (ours || is_for_bound_port(packet)) && is_filtered(packet)) {
		count(FILTERED);
		return XDP_DROP;
	}
	return ours ? redirect(ctx, too_long) : XDP_PASS;
}

char licence[] SEC("license") = "Dual MIT/GPL";

// Lets a test see that the committed object was built from this text, and by which compiler.
char provenance[] SEC("built_from") = "sha256 " SOURCE_SHA256 " clang " __clang_version__;
