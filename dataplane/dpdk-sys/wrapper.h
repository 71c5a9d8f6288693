/* The part of DPDK that talkplane binds. It hides what differs between releases from 22.11 on:
 * constants that are macros, and fields that move in and out of anonymous unions. */

#include <stddef.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_mbuf.h>
#include <rte_ring.h>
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
