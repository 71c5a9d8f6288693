//! What particular clients need, as one table. The next quirk is one more row, or one more column.

use crate::state::Context;
use talkplane_directory::{ClientKey, Profile};
use talkplane_sip::{GATEWAY_AGENT, Message};

/// What one kind of client needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quirks {
    /// How its User-Agent begins, in any case. A binding is stored with this, so it must not change.
    pub(crate) agent: &'static str,
    /// Whether it is a plain phone, which is sent no MCPTT body and no floor control stream.
    pub(crate) is_phone: bool,
    /// Whether it fails when it is offered any digest beside MD5. A site that has turned MD5 off offers it none.
    pub(crate) needs_md5_alone: bool,
    /// Whether it drops floor messages that have more than Release 13 demands.
    pub(crate) has_legacy_floor: bool,
    /// Whether it refuses an offer of several payload types, and so is offered AMR-WB alone.
    pub(crate) needs_one_codec: bool,
    /// Whether it refuses floor control on the port after the voice's, unless `a=rtcp` puts RTCP elsewhere.
    pub(crate) needs_rtcp_port: bool,
    /// Whether it refuses an INVITE whose From is not the server's own identity.
    pub(crate) needs_server_in_from: bool,
    /// Whether it is on our side of a one-to-one NAT, which need not pass what it sends to a public address.
    pub(crate) is_inside_nat: bool,
}

const STANDARD: Quirks = Quirks {
    agent: "",
    is_phone: false,
    needs_md5_alone: false,
    has_legacy_floor: false,
    needs_one_codec: false,
    needs_rtcp_port: false,
    needs_server_in_from: false,
    is_inside_nat: false,
};

const OPENMCX: Quirks = Quirks {
    agent: "OpenMCX",
    needs_one_codec: true,
    needs_rtcp_port: true,
    needs_server_in_from: true,
    ..STANDARD
};

/// Our own gateway, which is the same client whatever radio its user has otherwise.
const GATEWAY: Quirks = Quirks { agent: GATEWAY_AGENT, is_inside_nat: true, ..STANDARD };

const BY_AGENT: &[Quirks] = &[
    // Version 1.0 gives up on a response that holds any other challenge.
    Quirks { agent: "baresip", is_phone: true, needs_md5_alone: true, ..STANDARD },
    // The MCOP SDK takes the last challenge, and answers it with MD5.
    Quirks { agent: "MCOP CLIENT", needs_md5_alone: true, has_legacy_floor: true, ..STANDARD },
    OPENMCX,
    Quirks { agent: "Linphone", is_phone: true, ..STANDARD },
    GATEWAY,
];

impl Quirks {
    /// The row for a User-Agent, if it has one.
    pub(crate) fn named(agent: &str) -> Option<&'static Self> {
        let start = |row: &Self| agent.get(..row.agent.len());
        BY_AGENT
            .iter()
            .find(|row| start(row).is_some_and(|own| own.eq_ignore_ascii_case(row.agent)))
    }

    /// Whether it is the row of our own gateway's clients.
    pub(crate) fn is_gateway(&self) -> bool {
        self.agent == GATEWAY.agent
    }

    /// The row for the client that wrote a message, if it has one.
    pub(crate) fn of(message: &Message) -> Option<&'static Self> {
        ["User-Agent", "Server"].into_iter().find_map(|name| Self::named(message.header(name)?))
    }

    /// What a registered client gets.
    pub(crate) fn for_client(cx: &Context, client: ClientKey) -> Self {
        let row = cx.registrar.binding(client).and_then(|binding| binding.quirks);
        Self::choose(cx.directory().user(client.user).profile, row)
    }

    /// What a client gets: what its user's profile says, or with the default profile its own `row`.
    pub(crate) fn choose(profile: Profile, row: Option<&Self>) -> Self {
        match profile {
            _ if row.is_some_and(Self::is_gateway) => GATEWAY,
            Profile::Mcptt => *row.unwrap_or(&STANDARD),
            Profile::Legacy => Self { has_legacy_floor: true, ..STANDARD },
            Profile::Openmcx => OPENMCX,
            Profile::Phone => Self { is_phone: true, ..STANDARD },
        }
    }
}
