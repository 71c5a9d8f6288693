//! The users and groups of the voice loads, and members that send and receive real packets.

use crate::calls::core::Core;
use crate::calls::site::{PASSWORD, id};
use crate::site::floor_message;
use anyhow::{Context, Result, bail};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Duration;
use talkplane_codec::Format;
use talkplane_sip::sdp::{self, Description};
use talkplane_wire::app::{self, floor::Kind};
use talkplane_wire::{Writer, rtp};

pub(super) const FRAME: Duration = Duration::from_millis(20);
/// How long a Floor Request waits for its answer, and how often it is sent.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(500);
const REQUESTS: usize = 40;

/// The site file's tables for a chat group whose talkers may go on for hours, and for its members.
pub(super) fn chat_tables(name: &str, members: Range<usize>, more: &str) -> String {
    let members: Vec<_> = members.map(id).collect();
    let user =
        |id| format!("[[user]]\nid = '{id}'\npassword = '{PASSWORD}'\nallow = ['emergency']\n");
    format!(
        "{}[[group]]\nid = '{}'\nmodel = 'chat'\nmembers = {members:?}\nhang_time = '0s'\n\
         timers = {{ t1 = '1h', t2 = '18h', c7 = 1 }}\n{more}\n",
        members.iter().map(user).collect::<String>(),
        id(name)
    )
}

/// A member's sockets, each connected to the server's port for it.
pub(super) struct Member {
    pub(super) voice: UdpSocket,
    floor: UdpSocket,
    pub(super) format: Format,
    payload_type: u8,
    /// The sequence number of the last packet that it sent.
    sequence: u16,
}

impl Member {
    /// Has a registered user join a chat with one codec.
    pub(super) async fn join(
        core: &mut Core,
        user: usize,
        group: &str,
        format: Format,
        is_emergency: bool,
    ) -> Result<Self> {
        let answer = core.join_with(user, group, format, is_emergency).await?;
        let answer = Description::parse(answer.part(sdp::MEDIA_TYPE)?.unwrap_or_default())?;
        let (audio, (floor, _)) =
            answer.audio.zip(answer.floor).context("the answer has no media")?;
        let open = |server: SocketAddr| {
            let socket = UdpSocket::bind((core.host(user), 0))?;
            socket.connect(server).and_then(|()| socket.send(&[])).map(|_| socket)
        };
        let payload_type = audio.codecs.first().context("the answer has no codec")?.payload_type;
        let (voice, floor) = (open(audio.address)?, open(floor)?);
        voice.set_nonblocking(true)?;
        floor.set_read_timeout(Some(REQUEST_TIMEOUT))?;
        Ok(Self { voice, floor, format, payload_type, sequence: 0 })
    }

    /// Asks for the floor until it is granted.
    pub(super) fn take_floor(&self) -> Result<()> {
        let mut buffer = [0; 1500];
        for _ in 0..REQUESTS {
            self.floor.send(&floor_message(Kind::Request))?;
            while let Ok(len) = self.floor.recv(&mut buffer) {
                if app::messages(&buffer[..len]).any(|own| own.floor_kind() == Some(Kind::Granted))
                {
                    return Ok(());
                }
            }
        }
        bail!("the floor was not granted")
    }

    /// Gives the floor back.
    pub(super) fn release_floor(&self) -> Result<()> {
        Ok(self.floor.send(&floor_message(Kind::Release)).map(drop)?)
    }

    /// Sends the next 20 ms of voice.
    pub(super) fn say(&mut self, payload: &[u8]) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let Self { payload_type, sequence, .. } = *self;
        let timestamp = u32::from(sequence) * self.format.frame_ticks();
        let mut packet = [0; rtp::HEADER + talkplane_codec::MAX_ENCODED];
        let mut out = Writer::new(&mut packet);
        rtp::Header { payload_type, sequence, timestamp, ..Default::default() }.emit(&mut out);
        out.bytes(payload);
        self.voice.send(out.finish().context("the payload is too long")?)?;
        Ok(())
    }
}
