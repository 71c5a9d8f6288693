//! One worker's share of a DPDK device.

use crate::port::{BURST, Burst, Capabilities, Frame, Port, ROOM};
use std::any::Any;
use talkplane_dpdk::{self as dpdk, Eal, Mbuf, Pool, QueuePair, RingReceiver, RingSender};
use talkplane_wire::ethernet::Mac;

/// The length of a ring between workers.
pub(super) const RING: u32 = 1024;

/// One worker's queues and rings.
pub struct DpdkPort {
    eal: Eal,
    pool: Pool,
    capabilities: Capabilities,
    queues: Vec<QueuePair>,
    next_queue: usize,
    inbox: RingReceiver,
    inboxes: Vec<RingSender>,
    /// Where a worker without a queue sends its frames: to the first worker of its device.
    to_relay: RingSender,
    /// That worker's end of the relay ring, with frames that its queue has not yet taken.
    relay: Option<(RingReceiver, Burst<Mbuf>)>,
    /// How many of those the driver has rejected, and nobody has counted yet.
    rejected: usize,
}

impl DpdkPort {
    /// Deals a device's queues to the workers whose ends of `inboxes` are `own`.
    pub(super) fn deal(
        eal: Eal,
        (device, queues): (&dpdk::Device, Vec<QueuePair>),
        own: Vec<RingReceiver>,
        inboxes: &[RingSender],
    ) -> Result<Vec<Self>, dpdk::Error> {
        let (features, workers) = (device.features(), own.len());
        let capabilities = Capabilities {
            mac: Mac(features.mac),
            computes_checksums: features.transmit_checksums,
            routes: false,
        };
        let (to_relay, relay) = dpdk::ring(eal, RING)?;
        let mut relay = (queues.len() < workers).then(|| (relay, Burst::new()));
        let port = |inbox| Self {
            eal,
            pool: device.pool(),
            capabilities,
            queues: Vec::new(),
            next_queue: 0,
            inbox,
            inboxes: inboxes.into(),
            to_relay: to_relay.clone(),
            relay: relay.take(),
            rejected: 0,
        };
        let mut ports = Vec::from_iter(own.into_iter().map(port));
        for (worker, queue) in (0..workers).cycle().zip(queues) {
            ports[worker].queues.push(queue);
        }
        Ok(ports)
    }
}

impl Frame for Mbuf {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self.bytes()
    }

    #[inline(always)]
    fn fill(&mut self, len: usize) -> Option<&mut [u8; ROOM]> {
        self.fill(len)
    }

    #[inline]
    fn verified_checksums(&self) -> (bool, bool) {
        self.verified_checksums()
    }

    #[inline(always)]
    fn offload_checksums(&mut self, vlan: bool, ipv6: bool) {
        self.offload_checksums(vlan, ipv6);
    }
}

impl Port for DpdkPort {
    type Frame = Mbuf;

    fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    fn attach(&mut self) -> Box<dyn Any> {
        Box::new(
            self.eal
                .register_thread()
                .inspect_err(|error| tracing::warn!("{error}; it will be slower")),
        )
    }

    #[inline]
    fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        // Starting with another queue each time keeps a busy one from starving the rest.
        self.next_queue =
            if self.next_queue + 1 < self.queues.len() { self.next_queue + 1 } else { 0 };
        let (later, first) = self.queues.split_at_mut(self.next_queue);
        for queue in first.iter_mut().chain(later) {
            // Vector drivers return nothing when asked for only a few frames.
            if burst.remaining_capacity() >= BURST / 2 {
                queue.receive(burst);
            }
        }
        if let (Some((ring, waiting)), Some(queue)) = (&mut self.relay, self.queues.first_mut()) {
            while ring.receive(waiting) + waiting.len() > 0 {
                let (offered, sent) = (waiting.len(), queue.transmit(waiting));
                self.rejected += offered - waiting.len() - sent;
                if sent < BURST {
                    break;
                }
            }
        }
    }

    #[inline]
    fn receive_handed_over(&mut self, burst: &mut Burst<Mbuf>) {
        self.inbox.receive(burst);
    }

    fn hand_over(&mut self, worker: usize, frame: Mbuf) -> bool {
        self.inboxes.get(worker).is_some_and(|inbox| inbox.send(frame).is_ok())
    }

    #[inline]
    fn allocate(&mut self, burst: &mut Burst<Mbuf>, count: usize) {
        self.pool.allocate(burst, count);
    }

    #[inline]
    fn transmit(&mut self, burst: &mut Burst<Mbuf>) -> usize {
        let Some(queue) = self.queues.first_mut() else {
            let mut frames = std::mem::take(burst).into_iter();
            burst.extend(frames.by_ref().find_map(|frame| self.to_relay.send(frame).err()));
            burst.extend(frames);
            return 0;
        };
        let (offered, sent) = (burst.len(), queue.transmit(burst));
        // Relayed frames that were rejected are told of here, though never more than were taken.
        let relayed = self.rejected.min(sent);
        self.rejected -= relayed;
        offered - burst.len() - sent + relayed
    }
}
