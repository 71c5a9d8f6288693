/* The part of DPDK that talkplane binds. It hides what differs between releases from 22.11 on:
 * constants that are macros, fields that move in and out of anonymous unions, and renamed functions. */

#include <stddef.h>

#include <rte_bus_vdev.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_bond.h>
#include <rte_eth_bond_8023ad.h>
#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_ip.h>
#include <rte_mbuf.h>
#include <rte_ring.h>
#include <rte_timer.h>
#include <rte_udp.h>
#include <rte_version.h>

static const size_t TP_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr);
static const size_t TP_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len);
static const size_t TP_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len);
static const size_t TP_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off);
static const size_t TP_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags);
static const size_t TP_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len);
static const size_t TP_MBUF_TX_OFFLOAD = offsetof(struct rte_mbuf, tx_offload);
static const unsigned TP_MBUF_L2_LEN_SHIFT = RTE_MBUF_L2_LEN_OFS;
static const unsigned TP_MBUF_L3_LEN_SHIFT = RTE_MBUF_L3_LEN_OFS;
static const unsigned TP_MBUF_L4_LEN_SHIFT = RTE_MBUF_L4_LEN_OFS;
static const uint16_t TP_MBUF_HEADROOM = RTE_PKTMBUF_HEADROOM;
static const uint16_t TP_MBUF_DEFAULT_BUF_SIZE = RTE_MBUF_DEFAULT_BUF_SIZE;

static const uint64_t TP_RX_IP_CKSUM_MASK = RTE_MBUF_F_RX_IP_CKSUM_MASK;
static const uint64_t TP_RX_IP_CKSUM_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD;
static const uint64_t TP_RX_L4_CKSUM_MASK = RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t TP_RX_L4_CKSUM_GOOD = RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint64_t TP_TX_UDP_V4 =
	RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM | RTE_MBUF_F_TX_UDP_CKSUM;
static const uint64_t TP_TX_UDP_V6 = RTE_MBUF_F_TX_IPV6 | RTE_MBUF_F_TX_UDP_CKSUM;

static const uint64_t TP_RX_OFFLOAD_CHECKSUMS =
	RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
static const uint64_t TP_TX_OFFLOAD_CHECKSUMS =
	RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
static const uint64_t TP_TX_OFFLOAD_FAST_FREE = RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
static const uint64_t TP_RX_OFFLOAD_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint32_t TP_DEV_INTR_RMV = RTE_ETH_DEV_INTR_RMV;
static const int TP_BOND_ACTIVE_BACKUP = BONDING_MODE_ACTIVE_BACKUP;
static const int TP_BOND_LACP = BONDING_MODE_8023AD;
static const uint64_t TP_RSS_UDP = RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_NONFRAG_IPV6_UDP;

/* rte_errno is a thread-local behind a macro. */
static inline int tp_errno(void)
{
	return rte_errno;
}

/* 1 if the link is up, 0 if it is down, or a negative errno. */
static inline int tp_link_status(uint16_t port)
{
	struct rte_eth_link link;
	int status = rte_eth_link_get_nowait(port, &link);

	return status < 0 ? status : link.link_status;
}

/* The link's speed in Mbit/s, or 0 if it is not known. */
static inline uint32_t tp_link_speed(uint16_t port)
{
	struct rte_eth_link link;

	if (rte_eth_link_get_nowait(port, &link) < 0 || link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN)
		return 0;
	return link.link_speed;
}

/* Computes the checksums that a frame left to the device. Returns 0 if it left none. */
static inline int tp_finish_checksums(struct rte_mbuf *frame)
{
	uint64_t flags = frame->ol_flags;
	struct rte_udp_hdr *udp;
	void *ip;

	if (!(flags & RTE_MBUF_F_TX_UDP_CKSUM))
		return 0;
	ip = rte_pktmbuf_mtod_offset(frame, void *, frame->l2_len);
	udp = rte_pktmbuf_mtod_offset(frame, struct rte_udp_hdr *, frame->l2_len + frame->l3_len);
	udp->dgram_cksum = 0;
	if (flags & RTE_MBUF_F_TX_IPV4) {
		struct rte_ipv4_hdr *header = ip;

		header->hdr_checksum = 0;
		header->hdr_checksum = rte_ipv4_cksum(header);
		udp->dgram_cksum = rte_ipv4_udptcp_cksum(header, udp);
	} else {
		udp->dgram_cksum = rte_ipv6_udptcp_cksum(ip, udp);
	}
	frame->ol_flags = flags & ~(TP_TX_UDP_V4 | TP_TX_UDP_V6);
	return 1;
}

/* DPDK 23.11 renamed a bond's slaves to members. */
#if RTE_VERSION >= RTE_VERSION_NUM(23, 11, 0, 0)
#define TP_BOND_MEMBER_KEY "member"
#else
#define TP_BOND_MEMBER_KEY "slave"
#define rte_eth_bond_members_get rte_eth_bond_slaves_get
#define rte_eth_bond_active_members_get rte_eth_bond_active_slaves_get
#define rte_eth_bond_member_add rte_eth_bond_slave_add
#define rte_eth_bond_member_remove rte_eth_bond_slave_remove
#define rte_eth_bond_8023ad_member_info rte_eth_bond_8023ad_slave_info
#endif

/* Writes a bond's members, or only those whose link is up. Returns how many, or a negative number. */
static inline int tp_bond_members(uint16_t bond, int only_active, uint16_t *members, uint16_t room)
{
	return only_active ? rte_eth_bond_active_members_get(bond, members, room) :
			     rte_eth_bond_members_get(bond, members, room);
}

static inline int tp_bond_add(uint16_t bond, uint16_t member)
{
	return rte_eth_bond_member_add(bond, member);
}

static inline int tp_bond_remove(uint16_t bond, uint16_t member)
{
	return rte_eth_bond_member_remove(bond, member);
}

/* Whether LACP has agreed with the switch that a member carries frames. */
static inline int tp_bond_distributes(uint16_t bond, uint16_t member)
{
	struct rte_eth_bond_8023ad_member_info info;

	return rte_eth_bond_8023ad_member_info(bond, member, &info) == 0 &&
	       (info.actor_state & STATE_DISTRIBUTING) != 0;
}

/* Runs the timers that drivers have set on the calling thread, if it is registered. */
static inline void tp_run_timers(void)
{
	if (rte_lcore_id() < RTE_MAX_LCORE)
		rte_timer_manage();
}
