//! Steering UDP ports to queues with `rte_flow`.

use crate::ethdev::Ethdev;
use crate::{Error, sys, text};
use std::ptr::{from_ref, null};

impl Ethdev {
    /// Removes every rule.
    pub(crate) fn flush_rules(self) {
        // SAFETY: the error is writable. A device without rules only reports a failure.
        unsafe { sys::rte_flow_flush(self.id(), &mut sys::rte_flow_error::default()) };
    }

    /// Adds a rule for each `(UDP port, queue)`. If one is refused, all the device's rules are removed.
    pub(crate) fn steer(self, ipv6: bool, rules: &[(u16, u16)]) -> Result<(), Error> {
        let port = self.id();
        let mut attributes = sys::rte_flow_attr::default();
        attributes.set_ingress(1);
        let mut mask = sys::rte_flow_item_udp::default();
        mask.hdr.dst_port = u16::MAX;
        let any = |type_| sys::rte_flow_item { type_, spec: null(), last: null(), mask: null() };

        for &(udp_port, index) in rules {
            let mut spec = sys::rte_flow_item_udp::default();
            spec.hdr.dst_port = udp_port.to_be();
            let pattern = [
                any(sys::RTE_FLOW_ITEM_TYPE_ETH),
                any(if ipv6 { sys::RTE_FLOW_ITEM_TYPE_IPV6 } else { sys::RTE_FLOW_ITEM_TYPE_IPV4 }),
                sys::rte_flow_item {
                    spec: from_ref(&spec).cast(),
                    mask: from_ref(&mask).cast(),
                    ..any(sys::RTE_FLOW_ITEM_TYPE_UDP)
                },
                any(sys::RTE_FLOW_ITEM_TYPE_END),
            ];
            let queue = sys::rte_flow_action_queue { index };
            let actions = [
                sys::rte_flow_action {
                    type_: sys::RTE_FLOW_ACTION_TYPE_QUEUE,
                    conf: from_ref(&queue).cast(),
                },
                sys::rte_flow_action { type_: sys::RTE_FLOW_ACTION_TYPE_END, conf: null() },
            ];
            let mut error = sys::rte_flow_error::default();
            // SAFETY: both lists end with END, and everything that they point to outlives the call.
            // The error's message is null or a static string.
            unsafe {
                if sys::rte_flow_create(
                    port,
                    &attributes,
                    pattern.as_ptr(),
                    actions.as_ptr(),
                    &mut error,
                )
                .is_null()
                {
                    let reason = text(error.message);
                    self.flush_rules();
                    return Err(Error::Call { action: "steer ports to queues", reason });
                }
            }
        }
        Ok(())
    }
}
