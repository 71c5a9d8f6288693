//! The state that two user agents share during a session (RFC 3261 section 12).

use crate::{Flow, Incoming, Message, header};
use serde::{Deserialize, Serialize};

/// One side of a dialog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dialog {
    /// The path to the peer.
    pub flow: Flow,
    call_id: String,
    /// The From and To of our requests, with their tags.
    local: String,
    remote: String,
    target: String,
    routes: Vec<String>,
    local_sequence: u32,
    remote_sequence: Option<u32>,
    /// Whether this node has sent a request in the dialog. It is false at first for one that was
    /// read from a store.
    #[serde(skip)]
    has_sent: bool,
}

impl Dialog {
    /// The dialog that begins when we accept `invite` with `tag`.
    pub fn answering(invite: &Incoming, tag: &str) -> Self {
        let request = &invite.message;
        let text = |name| request.header(name).unwrap_or_default();
        Self {
            flow: invite.flow,
            call_id: text("Call-ID").into(),
            local: format!("{};tag={tag}", text("To")),
            remote: text("From").into(),
            target: target_of(request).unwrap_or(header::address(text("From"))).into(),
            routes: request.list("Record-Route").map(Into::into).collect(),
            local_sequence: 0,
            remote_sequence: request.cseq().map(|(number, _)| number),
            has_sent: true,
        }
    }

    /// The dialog that begins when our INVITE over `flow` gets `success`.
    pub fn calling(success: &Message, flow: Flow) -> Self {
        let text = |name| success.header(name).unwrap_or_default();
        let mut routes: Vec<_> = success.list("Record-Route").map(Into::into).collect();
        routes.reverse();
        Self {
            flow,
            call_id: text("Call-ID").into(),
            local: text("From").into(),
            remote: text("To").into(),
            target: target_of(success).unwrap_or(header::address(text("To"))).into(),
            routes,
            local_sequence: success.cseq().map_or(0, |(number, _)| number),
            remote_sequence: None,
            has_sent: true,
        }
    }

    /// The Target-Dialog header with which we name this dialog to the peer (RFC 4538).
    pub fn reference(&self) -> String {
        let tag = |value| header::parameter(value, "tag").unwrap_or_default();
        format!("{};local-tag={};remote-tag={}", self.call_id, tag(&self.local), tag(&self.remote))
    }

    /// The dialog's Call-ID.
    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    /// Where our requests go.
    pub fn target(&self) -> &str {
        &self.target
    }

    /// The first proxy of the route set, with its URI's parameters.
    pub fn first_route(&self) -> Option<&str> {
        self.routes.first().map(|route| header::address(route))
    }

    /// A copy of the dialog for the node that takes over. Its CSeq is well ahead, and so holds
    /// until many more requests have been sent.
    pub fn for_successor(&self) -> Self {
        let ahead = (self.local_sequence / 256).saturating_add(2).saturating_mul(256);
        Self {
            local_sequence: if self.has_sent { ahead } else { self.local_sequence },
            ..self.clone()
        }
    }

    /// Our next request.
    pub fn request(&mut self, method: &str) -> Message {
        (self.local_sequence, self.has_sent) = (self.local_sequence.saturating_add(1), true);
        self.numbered(method, self.local_sequence)
    }

    /// The ACK for a 2xx response to one of our INVITEs.
    pub fn ack(&self, success: &Message) -> Message {
        self.numbered("ACK", success.cseq().map_or(0, |(number, _)| number))
    }

    /// Whether a request from the peer is in this dialog.
    pub fn contains(&self, request: &Message) -> bool {
        let tag = |value| header::parameter(value, "tag");
        request.header("Call-ID") == Some(&self.call_id)
            && request.tag("To") == tag(&self.local)
            && request.tag("From") == tag(&self.remote)
    }

    /// Whether the peer's request is in order.
    pub fn is_next(&self, request: &Message) -> bool {
        request.cseq().map(|(number, _)| number) > self.remote_sequence
    }

    /// Takes note of a request that we accept, and of where it came from.
    pub fn accept(&mut self, request: &Incoming) {
        (self.remote_sequence, self.flow) =
            (request.message.cseq().map(|(number, _)| number), request.flow);
        self.refresh_target(&request.message);
    }

    /// Follows the Contact in the peer's request or response, if there is one.
    pub fn refresh_target(&mut self, message: &Message) {
        if let Some(target) = target_of(message) {
            self.target = target.into();
        }
    }

    fn numbered(&self, method: &str, sequence: u32) -> Message {
        Message::request(method, &self.target)
            .with_each("Route", &self.routes)
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{sequence} {method}"))
    }
}

fn target_of(message: &Message) -> Option<&str> {
    message.list("Contact").next().map(header::address)
}
