// SPDX-License-Identifier: MIT
//
// Decides whose a frame is. Ours go through the filter to an AF_XDP socket; the rest go to the kernel.
// src/xsk/claims.ts and src/xsk/firewall.ts fill the maps, and must agree with the layouts here.
//
// It must load without CAP_PERFMON, which takes three rules:
// - Headers are read with bpf_xdp_load_bytes, since arithmetic on packet pointers is refused.
// - A pointer is tested for null once. The verifier follows the impossible branch of a second test too.
// - Only 64-bit values go on the stack, since Linux 6.1 and 6.12 refuse a narrower write to a slot in use.
//   Whatever else needs an address belongs in `struct scratch`.
//
// `v6` is a constant in every call, so each family gets code of its own, and IPv4 pays nothing for IPv6.

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_QUEUES 1024
#define MAX_PORTS 16384
#define MAX_ADDRESSES 1024
// One more than are used, since Linux before 6.13 cannot replace an entry of a full trie.
#define MAX_PREFIXES (1024 + 1)
#define MAX_QUESTIONS 1024
#define MAX_ETHER_TYPES 64
#define MAX_FRAGMENTED_DATAGRAMS 1024
#define MAX_RULES 4096
#define MAX_TAGS 2
#define MAX_EXTENSIONS 8

#define PORT_BITMAP_LENGTH (65536 / 8)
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
#define ICMP6_FIRST_INFORMATIONAL 128
#define NEIGHBOUR_SOLICITATION 135
#define NEIGHBOUR_ADVERTISEMENT 136
#define EXTENSION_UNIT 8
#define MORE_FRAGMENTS6 0x0001
#define FRAGMENT_OFFSET6 0xfff8
#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff
#define FRAGMENT_MEMORY_NS 5000000000ULL

// These are bits.
enum address_kind { ADDRESS_SHARED = 1, ADDRESS_OWNED = 2, PREFIX_HAS_PORT = 4 };
// Any other value of an endpoint is the SO_PRIORITY of a member that shares its port.
enum claim { CLAIM_PORT = 1, CLAIM_SOLE_MEMBER };
enum counter { OVERSIZED, FILTERED, UNBOUND_QUEUE, EARLY_FRAGMENTS, COUNTERS };

struct ports {
	__be16 source, destination;
};

// IPv4 uses the first word.
struct address {
	__be32 words[4];
};

struct endpoint {
	__be32 address;
	__be16 port, zero;
};

struct endpoint6 {
	struct address address;
	__be16 port, zero;
};

struct prefix {
	__u32 length;
	__be32 address;
};

struct prefix6 {
	__u32 length;
	struct address address;
};

// All that is claimed of a prefix and of those that contain it, so the longest match is the whole answer.
struct prefix_claims {
	__u32 kind;
	__u8 ports[PORT_BITMAP_LENGTH];
};

struct datagram_id {
	struct address source, destination;
	__u32 id, v6;
};

struct datagram {
	__u64 started;
	__u32 bytes_seen, length;
	__u32 has_first, ours;
};

// In host byte order.
struct rule {
	__u64 packets, bytes;
	__u16 source_port_min, source_port_max, destination_port_min, destination_port_max;
	__u8 version, protocol, protocol6, any_protocol, needs_ports, drop, padding[2];
	struct {
		__u32 source, source_mask, destination, destination_mask;
	} words[4];
};

// The start of an IPv6 extension header. The last two fields are a Fragment header's.
struct extension {
	__u8 next, units;
	__be16 fragment;
	__be32 id;
};

// What both versions of IP say. Places are counted from the start of the frame.
struct packet {
	struct address source, destination;
	struct ports ports;
	__u32 length, end, payload_at;
	__u32 id, fragment_offset, fragment_at;
	__u8 protocol;
	bool has_ports, more_fragments;
};

// One for each CPU. It holds the last frame's values until they are written.
struct scratch {
	__be16 ether_type;
	bool is_tagged;
	union {
		struct iphdr ip;
		struct ipv6hdr ip6;
		struct extension extension;
	};
	struct packet packet, quoted;
	struct endpoint6 endpoint6;
	struct prefix6 prefix;
	struct bpf_sock_tuple tuple;
	struct address target;
	struct {
		__be16 operation;
		__be32 sender, target;
	} arp;
	__u8 icmp_type;
	__u32 mtu;
	// A key that needs no store. Nothing writes it.
	__u32 zero;
	// `prefix_claim` of the packet's destination.
	__u32 claim;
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
MAP(questions, BPF_MAP_TYPE_HASH, __be32, __u32, MAX_QUESTIONS, BPF_F_NO_PREALLOC);
MAP(prefixes, BPF_MAP_TYPE_LPM_TRIE, struct prefix, struct prefix_claims, MAX_PREFIXES, BPF_F_NO_PREALLOC);
MAP(endpoints6, BPF_MAP_TYPE_HASH, struct endpoint6, __u32, MAX_PORTS, BPF_F_NO_PREALLOC);
MAP(addresses6, BPF_MAP_TYPE_HASH, struct address, __u32, MAX_ADDRESSES, BPF_F_NO_PREALLOC);
MAP(questions6, BPF_MAP_TYPE_HASH, struct address, __u32, MAX_QUESTIONS, BPF_F_NO_PREALLOC);
MAP(prefixes6, BPF_MAP_TYPE_LPM_TRIE, struct prefix6, struct prefix_claims, MAX_PREFIXES, BPF_F_NO_PREALLOC);
MAP(ether_types, BPF_MAP_TYPE_HASH, __be16, __u32, MAX_ETHER_TYPES, BPF_F_NO_PREALLOC);
MAP(datagrams, BPF_MAP_TYPE_LRU_HASH, struct datagram_id, struct datagram, MAX_FRAGMENTED_DATAGRAMS, 0);
MAP(has_prefixes, BPF_MAP_TYPE_ARRAY, __u32, __u32, 1, 0);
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

// The claim of the longest prefix that holds `address`: its kind, and PREFIX_HAS_PORT.
static __always_inline __u32 prefix_claim(struct scratch *scratch, const struct address *address, __be16 port, bool v6)
{
	__u32 *is_used = bpf_map_lookup_elem(&has_prefixes, &scratch->zero);
	if (!is_used || !*is_used)
		return 0;
	scratch->prefix.length = v6 ? 128 : 32;
	scratch->prefix.address = *address;
	struct prefix_claims *claims = bpf_map_lookup_elem(v6 ? (void *)&prefixes6 : &prefixes, &scratch->prefix);
	if (!claims)
		return 0;
	// The verifier forgets a number's bounds when its bytes are swapped, so the compiler must keep the mask.
	__u64 number = bpf_ntohs(port);
	barrier_var(number);
	bool has_port = claims->ports[number / 8 % PORT_BITMAP_LENGTH] >> number % 8 & 1;
	return claims->kind | has_port * PREFIX_HAS_PORT;
}

static __always_inline __u32 kind_of(const struct address *address, bool v6)
{
	__u32 *kind = v6 ? bpf_map_lookup_elem(&addresses6, address) : find(&addresses, address->words[0]);
	return kind ? *kind : 0;
}

static __always_inline bool owns_destination(struct scratch *scratch, bool v6)
{
	return (kind_of(&scratch->packet.destination, v6) | scratch->claim) & ADDRESS_OWNED;
}

static __always_inline bool owns_target(struct scratch *scratch, bool v6)
{
	return (kind_of(&scratch->target, v6) | prefix_claim(scratch, &scratch->target, 0, v6)) & ADDRESS_OWNED;
}

static __always_inline __u32 *find_endpoint(struct scratch *scratch, const struct address *address, __be16 port, bool v6)
{
	if (!v6)
		return find(&endpoints, address->words[0] | (__u64)port << 32);
	scratch->endpoint6.address = *address;
	scratch->endpoint6.port = port;
	return bpf_map_lookup_elem(&endpoints6, &scratch->endpoint6);
}

static __always_inline bool is_bound(struct scratch *scratch, const struct address *address, __be16 port, bool v6)
{
	return find_endpoint(scratch, address, port, v6);
}

static __always_inline bool is_same(const struct address *a, const struct address *b, bool v6)
{
	__u32 difference = 0;
#pragma unroll
	for (int word = 0; word < (v6 ? 4 : 1); word++)
		difference |= a->words[word] ^ b->words[word];
	return !difference;
}

static __always_inline bool read_ipv4(struct xdp_md *ctx, __u32 at, struct scratch *scratch, struct packet *packet)
{
	const struct iphdr *ip = &scratch->ip;
	if (!READ(ctx, at, scratch->ip) || ip->version != 4 || ip->ihl < 5)
		return false;
	packet->source.words[0] = ip->saddr;
	packet->destination.words[0] = ip->daddr;
	packet->length = bpf_ntohs(ip->tot_len);
	packet->end = at + packet->length;
	packet->payload_at = packet->fragment_at = at + ip->ihl * 4;
	packet->protocol = ip->protocol;
	packet->id = ip->id;
	packet->fragment_offset = (bpf_ntohs(ip->frag_off) & FRAGMENT_OFFSET) * 8;
	packet->more_fragments = bpf_ntohs(ip->frag_off) & MORE_FRAGMENTS;
	return true;
}

// Steps over one extension header, if there is one and it is sound.
static __always_inline bool skip_extension(struct xdp_md *ctx, struct scratch *scratch, struct packet *packet)
{
	const struct extension *extension = &scratch->extension;
	__u8 type = packet->protocol;
	if (type != IPPROTO_HOPOPTS && type != IPPROTO_ROUTING && type != IPPROTO_FRAGMENT && type != IPPROTO_DSTOPTS)
		return false;
	if (packet->fragment_offset || !READ(ctx, packet->payload_at, scratch->extension))
		return false;
	bool is_fragment = packet->protocol == IPPROTO_FRAGMENT;
	__u32 next = packet->payload_at + EXTENSION_UNIT * (is_fragment ? 1 : extension->units + 1);
	if (next > packet->end || (is_fragment && packet->fragment_at))
		return false;
	if (is_fragment) {
		packet->id = extension->id;
		packet->fragment_offset = bpf_ntohs(extension->fragment) & FRAGMENT_OFFSET6;
		packet->more_fragments = bpf_ntohs(extension->fragment) & MORE_FRAGMENTS6;
		packet->fragment_at = next;
	}
	packet->protocol = extension->next;
	packet->payload_at = next;
	return true;
}

static __always_inline bool read_ipv6(struct xdp_md *ctx, __u32 at, struct scratch *scratch, struct packet *packet)
{
	const struct ipv6hdr *ip = &scratch->ip6;
	if (!READ(ctx, at, scratch->ip6) || ip->version != 6)
		return false;
	packet->source = *(struct address *)&ip->saddr;
	packet->destination = *(struct address *)&ip->daddr;
	packet->length = sizeof(*ip) + bpf_ntohs(ip->payload_len);
	packet->end = at + packet->length;
	packet->payload_at = at + sizeof(*ip);
	packet->protocol = ip->nexthdr;
	packet->fragment_offset = packet->fragment_at = packet->more_fragments = 0;
#pragma unroll
	for (int count = 0; count < MAX_EXTENSIONS; count++)
		if (!skip_extension(ctx, scratch, packet))
			break;
	return true;
}

static __always_inline bool read_ip(struct xdp_md *ctx, __u32 at, struct scratch *scratch, struct packet *packet,
				    bool v6)
{
	if (!(v6 ? read_ipv6(ctx, at, scratch, packet) : read_ipv4(ctx, at, scratch, packet)))
		return false;
	packet->has_ports = (packet->protocol == IPPROTO_UDP || packet->protocol == IPPROTO_TCP) &&
			    !packet->fragment_offset && packet->end >= packet->payload_at + sizeof(struct ports) &&
			    READ(ctx, packet->payload_at, packet->ports);
	return true;
}

static __always_inline bool is_fragment(const struct packet *packet)
{
	return packet->fragment_offset || packet->more_fragments;
}

static __always_inline bool is_for_bound_port(struct scratch *scratch, bool v6)
{
	const struct packet *packet = &scratch->packet;
	return packet->protocol == IPPROTO_UDP && packet->has_ports &&
	       (is_bound(scratch, &packet->destination, packet->ports.destination, v6) || scratch->claim & PREFIX_HAS_PORT);
}

// Leaves the message's type in `scratch`.
static __always_inline bool is_whole_icmp(struct xdp_md *ctx, struct scratch *scratch, bool v6)
{
	const struct packet *packet = &scratch->packet;
	return packet->protocol == (v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP) && !is_fragment(packet) &&
	       packet->payload_at < packet->end && READ(ctx, packet->payload_at, scratch->icmp_type);
}

// Only the first fragment has the ports, so whichever fragment comes first decides for all of them:
// the first one by its port, and any other in favour of the kernel.
static __always_inline bool fragment_is_ours(struct scratch *scratch, bool port_is_bound, bool v6)
{
	const struct packet *packet = &scratch->packet;
	if (!(kind_of(&packet->destination, v6) | scratch->claim))
		return false;
	__u64 now = bpf_ktime_get_ns();
	__u32 offset = packet->fragment_offset;
	__u32 length = packet->end - packet->fragment_at;
	struct datagram_id *id = &scratch->datagram_id;
	struct datagram *datagram = &scratch->datagram;
#pragma unroll
	for (int word = 0; word < 4; word++) {
		id->source.words[word] = v6 || word == 0 ? packet->source.words[word] : 0;
		id->destination.words[word] = v6 || word == 0 ? packet->destination.words[word] : 0;
	}
	id->id = packet->id;
	id->v6 = v6;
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
	if (!packet->more_fragments)
		datagram->length = offset + length;
	if (datagram->bytes_seen == datagram->length)
		bpf_map_delete_elem(&datagrams, id);
	else
		bpf_map_update_elem(&datagrams, id, datagram, BPF_ANY);
	return datagram->ours;
}

static __always_inline bool is_error_about_ours(struct xdp_md *ctx, struct scratch *scratch, bool v6)
{
	struct packet *icmp = &scratch->packet, *quoted = &scratch->quoted;
	if (!is_whole_icmp(ctx, scratch, v6))
		return false;
	__u8 type = scratch->icmp_type;
	bool is_error = v6 ? type < ICMP6_FIRST_INFORMATIONAL :
			     type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM;
	return is_error && read_ip(ctx, icmp->payload_at + ICMP_HEADER_LENGTH, scratch, quoted, v6) &&
	       quoted->has_ports && quoted->protocol == IPPROTO_UDP &&
	       is_same(&quoted->source, &icmp->destination, v6) &&
	       (is_bound(scratch, &quoted->source, quoted->ports.source, v6) ||
		prefix_claim(scratch, &quoted->source, quoted->ports.source, v6) & PREFIX_HAS_PORT);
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

// Whether the kernel's first choice for the port, on the packet's destination or on every address, is not our socket.
static __always_inline bool has_rival(struct xdp_md *ctx, struct scratch *scratch, __u32 priority, bool wildcard, bool v6)
{
	const struct packet *packet = &scratch->packet;
	struct bpf_sock_tuple *tuple = &scratch->tuple;
	__builtin_memset(tuple, 0, sizeof(*tuple));
	if (v6) {
		if (!wildcard)
			*(struct address *)tuple->ipv6.daddr = packet->destination;
		tuple->ipv6.dport = packet->ports.destination;
	} else {
		if (!wildcard)
			tuple->ipv4.daddr = packet->destination.words[0];
		tuple->ipv4.dport = packet->ports.destination;
	}
	__u32 size = v6 ? sizeof(tuple->ipv6) : sizeof(tuple->ipv4);
	struct bpf_sock *socket = bpf_sk_lookup_udp(ctx, tuple, size, BPF_F_CURRENT_NETNS, 0);
	if (!socket)
		return false;
	__u32 found = socket->priority;
	bpf_sk_release(socket);
	return found != priority;
}

// A group's datagram on a shared port is left to the kernel, which can copy it, once another socket has bound there.
// So is one from a VLAN, which has memberships of its own.
static __always_inline bool is_wanted_by_host(struct xdp_md *ctx, struct scratch *scratch, bool v6)
{
	const struct packet *packet = &scratch->packet;
	__u8 first = *(__u8 *)&packet->destination;
	if (v6 ? first != 0xff : first >> 4 != 0xe)
		return false;
	__u32 *claim = find_endpoint(scratch, &packet->destination, packet->ports.destination, v6);
	if (!claim)
		return false;
	__u32 priority = *claim;
	if (priority == CLAIM_PORT)
		return false;
	if (scratch->is_tagged)
		return true;
	return priority != CLAIM_SOLE_MEMBER &&
	       (has_rival(ctx, scratch, priority, false, v6) || has_rival(ctx, scratch, priority, true, true) ||
		(!v6 && has_rival(ctx, scratch, priority, true, false)));
}

static __always_inline bool fragment_or_error_is_ours(struct xdp_md *ctx, struct scratch *scratch, bool port_is_bound,
						      bool v6)
{
	const struct packet *packet = &scratch->packet;
	// A later IPv6 fragment may name an extension header in place of its protocol.
	if (is_fragment(packet))
		return (v6 || packet->protocol == IPPROTO_UDP) && fragment_is_ours(scratch, port_is_bound, v6);
	return is_error_about_ours(ctx, scratch, v6);
}

// Inlined, these would make the compiler spill registers on the way to a port. Without CAP_PERFMON the kernel puts a
// speculation barrier after each spill, and together they added 100 ns to a frame.
static __noinline bool fragment_or_error_is_ours4(struct xdp_md *ctx, struct scratch *scratch, bool port_is_bound)
{
	return fragment_or_error_is_ours(ctx, scratch, port_is_bound, false);
}

static __noinline bool fragment_or_error_is_ours6(struct xdp_md *ctx, struct scratch *scratch, bool port_is_bound)
{
	return fragment_or_error_is_ours(ctx, scratch, port_is_bound, true);
}

static __always_inline bool packet_is_ours(struct xdp_md *ctx, struct scratch *scratch, bool port_is_bound, bool v6)
{
	const struct packet *packet = &scratch->packet;
	if (port_is_bound && !is_fragment(packet))
		return true;
	if (owns_destination(scratch, v6))
		return true;
	if (!is_fragment(packet) && packet->protocol != (v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP))
		return false;
	return v6 ? fragment_or_error_is_ours6(ctx, scratch, port_is_bound) :
		    fragment_or_error_is_ours4(ctx, scratch, port_is_bound);
}

// On an address that the kernel has, only the replies that the stack is waiting for are taken from it.
static __always_inline bool arp_is_ours(struct xdp_md *ctx, __u32 at, struct scratch *scratch)
{
	if (!READ(ctx, at + ARP_OPERATION_OFFSET, scratch->arp.operation) ||
	    !READ(ctx, at + ARP_SENDER_OFFSET, scratch->arp.sender) ||
	    !READ(ctx, at + ARP_TARGET_OFFSET, scratch->arp.target))
		return false;
	scratch->target.words[0] = scratch->arp.target;
	return owns_target(scratch, false) ||
	       (scratch->arp.operation == bpf_htons(ARP_REPLY) && find(&questions, scratch->arp.sender));
}

static __always_inline bool is_discovery(struct xdp_md *ctx, struct scratch *scratch)
{
	return is_whole_icmp(ctx, scratch, true) &&
	       (scratch->icmp_type == NEIGHBOUR_SOLICITATION || scratch->icmp_type == NEIGHBOUR_ADVERTISEMENT);
}

// As with ARP. The target decides, since the host may be in the same solicited-node group.
static __always_inline bool discovery_is_ours(struct xdp_md *ctx, struct scratch *scratch)
{
	if (!READ(ctx, scratch->packet.payload_at + ICMP_HEADER_LENGTH, scratch->target))
		return false;
	return owns_target(scratch, true) || owns_destination(scratch, true) ||
	       (scratch->icmp_type == NEIGHBOUR_ADVERTISEMENT && bpf_map_lookup_elem(&questions6, &scratch->target));
}

static __always_inline bool matches(const struct rule *rule, const struct packet *packet, bool v6)
{
#pragma unroll
	for (int word = 0; word < (v6 ? 4 : 1); word++) {
		__u32 source = bpf_ntohl(packet->source.words[word]);
		__u32 destination = bpf_ntohl(packet->destination.words[word]);
		if ((source & rule->words[word].source_mask) != rule->words[word].source ||
		    (destination & rule->words[word].destination_mask) != rule->words[word].destination)
			return false;
	}
	if (rule->version == (v6 ? 4 : 6) ||
	    (!rule->any_protocol && packet->protocol != (v6 ? rule->protocol6 : rule->protocol)))
		return false;
	if (!rule->needs_ports)
		return true;
	// Only the first fragment has ports. The others get the benefit of the doubt: without it they are useless.
	if (packet->fragment_offset)
		return !rule->drop && (packet->protocol == IPPROTO_UDP || packet->protocol == IPPROTO_TCP);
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
static __always_inline long try_rule(__u32 index, struct search *search, bool v6)
{
	struct rule *rule = find(search->rules, index);
	if (!rule)
		return 1;
	if (!matches(rule, search->packet, v6))
		return 0;
	__sync_fetch_and_add(&rule->packets, 1);
	__sync_fetch_and_add(&rule->bytes, search->packet->length);
	search->drop = rule->drop;
	return 1;
}

static long try_rule4(__u32 index, struct search *search)
{
	return try_rule(index, search, false);
}

static long try_rule6(__u32 index, struct search *search)
{
	return try_rule(index, search, true);
}

static __always_inline bool is_filtered(const struct packet *packet, bool v6)
{
	void *rules = find(&rule_lists, 0);
	if (!rules)
		return false;
	struct search search = { .rules = rules, .packet = packet };
	bpf_loop(MAX_RULES, v6 ? try_rule6 : try_rule4, &search, 0);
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

static __always_inline int handle_ip(struct xdp_md *ctx, struct scratch *scratch, bool v6)
{
	scratch->claim = prefix_claim(scratch, &scratch->packet.destination, scratch->packet.ports.destination, v6);
	bool too_long = is_too_long(ctx);
	// The rules do not apply to neighbour discovery, as they do not to ARP.
	bool is_exempt = v6 && is_discovery(ctx, scratch);
	bool for_our_port = is_for_bound_port(scratch, v6) && !is_wanted_by_host(ctx, scratch, v6);
	bool port_takes_it = for_our_port && !(too_long && fits_link(ctx, scratch));
	bool ours = is_exempt ? discovery_is_ours(ctx, scratch) : packet_is_ours(ctx, scratch, port_takes_it, v6);
	ours = ours || find(&ether_types, scratch->ether_type);
	// Fragments that the kernel reassembles for a port of ours must not get round the rules.
	if (!is_exempt && (ours || for_our_port) && is_filtered(&scratch->packet, v6)) {
		count(FILTERED);
		return XDP_DROP;
	}
	return ours ? redirect(ctx, too_long) : XDP_PASS;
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
	scratch->is_tagged = at != ETHER_TYPE_OFFSET;
	at += sizeof(type);

	if (type == bpf_htons(ETH_P_IP) && read_ip(ctx, at, scratch, &scratch->packet, false))
		return handle_ip(ctx, scratch, false);
	if (type == bpf_htons(ETH_P_IPV6) && read_ip(ctx, at, scratch, &scratch->packet, true))
		return handle_ip(ctx, scratch, true);
	bool ours = (type == bpf_htons(ETH_P_ARP) && arp_is_ours(ctx, at, scratch)) || find(&ether_types, type);
	return ours ? redirect(ctx, is_too_long(ctx)) : XDP_PASS;
}

char licence[] SEC("license") = "Dual MIT/GPL";

// Lets a test see that the committed object was built from this text, and by which compiler.
char provenance[] SEC("built_from") = "sha256 " SOURCE_SHA256 " clang " __clang_version__;
