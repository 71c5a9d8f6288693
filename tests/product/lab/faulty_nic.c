/* Preloaded into a server, this makes its DPDK ports misbehave as real drivers do in DPDK's source.
 *
 * A test names a fault by making a file of that name in the server's folder. Like ENA's watchdog, the timer that finds
 * it is set on the thread that starts the port, and runs only if that thread manages DPDK's timers.
 *
 *   reset     The port falls silent while its link reads up, and asks for a reset (ena, iavf, ixgbevf).
 *   host-down Resets fail for as long as this file is there, as while a virtual function's host resets.
 *   recover   The port says that its driver is recovering it, until the file is gone (bnxt).
 *   remove    The port says that it was removed (mlx5).
 *
 * All the time, tx_prepare rejects checksum offload over IPv6 (ena), and any frame that ends with "poison".
 */

#include <dlfcn.h>
#include <rte_cycles.h>
#include <rte_ethdev.h>
#include <rte_timer.h>
#include <unistd.h>

/* DPDK exports these for its drivers. */
void *rte_eth_dev_allocated(const char *name);
int rte_eth_dev_callback_process(void *device, enum rte_eth_event_type event, void *argument);

/* Only the first port that starts is faulty. */
static uint16_t faulty = RTE_MAX_ETHPORTS;
static struct rte_timer watchdog;
static eth_rx_burst_t receive;
static eth_tx_burst_t transmit;
static _Atomic int is_silent, is_recovering;

static void report(enum rte_eth_event_type event)
{
	char name[RTE_ETH_NAME_MAX_LEN];

	if (rte_eth_dev_get_name_by_port(faulty, name) == 0)
		rte_eth_dev_callback_process(rte_eth_dev_allocated(name), event, NULL);
}

static void watch(__rte_unused struct rte_timer *timer, __rte_unused void *argument)
{
	if (unlink("reset") == 0) {
		is_silent = 1;
		report(RTE_ETH_EVENT_INTR_RESET);
	} else if (unlink("remove") == 0) {
		is_silent = 1;
		report(RTE_ETH_EVENT_INTR_RMV);
	} else if ((access("recover", F_OK) == 0) != is_recovering) {
		is_silent = is_recovering = !is_recovering;
		report(is_recovering ? RTE_ETH_EVENT_ERR_RECOVERING : RTE_ETH_EVENT_RECOVERY_SUCCESS);
	}
}

static uint16_t faulty_receive(void *queue, struct rte_mbuf **frames, uint16_t count)
{
	return is_silent ? 0 : receive(queue, frames, count);
}

static uint16_t faulty_transmit(void *queue, struct rte_mbuf **frames, uint16_t count)
{
	return is_silent ? 0 : transmit(queue, frames, count);
}

static uint16_t faulty_prepare(__rte_unused void *queue, struct rte_mbuf **frames, uint16_t count)
{
	for (uint16_t index = 0; index < count; index++) {
		const char *end = rte_pktmbuf_mtod_offset(frames[index], const char *, frames[index]->data_len);

		if ((frames[index]->ol_flags & RTE_MBUF_F_TX_IPV6) || memcmp(end - 6, "poison", 6) == 0) {
			rte_errno = ENOTSUP;
			return index;
		}
	}
	return count;
}

int rte_eth_dev_start(uint16_t port)
{
	int (*start)(uint16_t) = (int (*)(uint16_t))dlsym(RTLD_NEXT, "rte_eth_dev_start");
	struct rte_eth_fp_ops *calls = &rte_eth_fp_ops[port];
	int status = start(port);

	if (status == 0 && faulty == RTE_MAX_ETHPORTS) {
		faulty = port;
		rte_timer_subsystem_init();
		rte_timer_init(&watchdog);
		rte_timer_reset(&watchdog, rte_get_timer_hz() / 100, PERIODICAL, rte_lcore_id(), watch, NULL);
	}
	if (status == 0 && port == faulty && calls->rx_pkt_burst != faulty_receive) {
		receive = calls->rx_pkt_burst;
		transmit = calls->tx_pkt_burst;
		calls->rx_pkt_burst = faulty_receive;
		calls->tx_pkt_burst = faulty_transmit;
		calls->tx_pkt_prepare = faulty_prepare;
	}
	return status;
}

int rte_eth_dev_reset(uint16_t port)
{
	if (access("host-down", F_OK) == 0)
		return -EIO;
	is_silent = 0;
	return rte_eth_dev_stop(port);
}
