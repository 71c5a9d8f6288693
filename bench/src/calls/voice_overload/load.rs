//! Routine calls that talk in the background, and ask more than a worker or a mixer can give.

use crate::block_on;
use crate::calls::core::Core;
use crate::calls::member::{FRAME, Member, chat_tables};
use crate::calls::site::CORE;
use anyhow::{Context, Result, anyhow};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Instant;
use talkplane_codec::signal::tone;
use talkplane_codec::{Encoder, Format};
use talkplane_sip::Protocol;

/// The number of the first user. It is far above those of the other benchmarks, so that one site can have both.
const FIRST_USER: usize = 300_000;
/// How many talk in each mixed call. Each of them also hears the others.
const TALKERS: usize = 3;
const CROWD: &str = "voice-crowd";

/// The size of a voice load. Either part may be 0.
#[derive(Clone, Copy, Default)]
pub(in crate::calls) struct VoiceLoad {
    /// How many calls of three talkers are mixed. They speak Opus, which costs a mixer most.
    pub(in crate::calls) mixed_calls: usize,
    /// How many listen to the one talker of another call. Their copies go to the discard port.
    pub(in crate::calls) listeners: usize,
}

impl VoiceLoad {
    /// The `[[user]]` and `[[group]]` tables that the server's site file needs.
    pub(in crate::calls) fn tables(self) -> String {
        let mixed = self
            .mixed()
            .map(|(name, users)| chat_tables(&name, users, "floor = 'multi-talker'\nmix = true"));
        mixed.chain(self.crowd().map(|users| chat_tables(CROWD, users, ""))).collect()
    }

    /// Sets the calls up through the trusted core, and gives their talkers the floor.
    pub(in crate::calls) fn join(self, sip: SocketAddr) -> Result<Talkers> {
        self.join_through(|| Core::new(Protocol::Udp, sip))
    }

    /// Does as [`VoiceLoad::join`] does, with the users' addresses counting up from `first_host`.
    pub(super) fn join_from(self, sip: SocketAddr, first_host: Ipv4Addr) -> Result<Talkers> {
        let user_zero = Ipv4Addr::from_bits(first_host.to_bits() - FIRST_USER as u32);
        self.join_through(|| Core::at(CORE, user_zero, Protocol::Udp, sip))
    }

    fn join_through(self, core: impl FnOnce() -> Result<Core>) -> Result<Talkers> {
        let members = block_on(async {
            let (mut core, mut members) = (core()?, Vec::new());
            for (name, users) in self.mixed() {
                core.register(users.clone()).await?;
                for user in users {
                    members.push(Member::join(&mut core, user, &name, Format::Opus, false).await?);
                }
            }
            if let Some(users) = self.crowd() {
                core.register(users.clone()).await?;
                members
                    .push(Member::join(&mut core, users.start, CROWD, Format::AmrWb, false).await?);
                core.join_all(users.start + 1..users.end - 1, CROWD).await?;
            }
            Ok(members)
        })?;
        members.iter().try_for_each(Member::take_floor)?;
        Ok(Talkers(members))
    }

    /// Has one more listener try to join the large call, if there is one. Returns the status of the answer.
    pub(super) fn add_latecomer(self, sip: SocketAddr) -> Result<Option<u16>> {
        let Some(users) = self.crowd() else { return Ok(None) };
        block_on(async {
            let mut core = Core::new(Protocol::Udp, sip)?;
            core.register(users.end - 1..users.end).await?;
            core.try_to_join(users.end - 1, CROWD).await
        })
    }

    /// Each mixed call's group and users.
    fn mixed(self) -> impl Iterator<Item = (String, Range<usize>)> {
        let firsts = (FIRST_USER..).step_by(TALKERS).take(self.mixed_calls);
        firsts.map(|first| (format!("voice-mixed{first}"), first..first + TALKERS))
    }

    /// The users of the large call, from its talker to a latecomer.
    fn crowd(self) -> Option<Range<usize>> {
        let first = FIRST_USER + TALKERS * self.mixed_calls;
        (self.listeners > 0).then_some(first..first + 2 + self.listeners)
    }
}

/// A load's talkers, who have the floor and are silent.
pub(in crate::calls) struct Talkers(Vec<Member>);

impl Talkers {
    /// Has them all talk, on a thread of their own.
    pub(in crate::calls) fn start(mut self) -> Result<Talking> {
        let speech = tone(440, 20);
        let frame = speech.first_chunk().context("the tone is too short")?;
        let payloads = Format::ALL.map(|format| Encoder::new(format).encode(frame).to_vec());
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            let (start, mut frames) = (Instant::now(), 0);
            let wait = |frames| (FRAME * frames).saturating_sub(start.elapsed());
            while stopped.recv_timeout(wait(frames)) == Err(RecvTimeoutError::Timeout) {
                for talker in &mut self.0 {
                    talker.say(&payloads[talker.format as usize])?;
                }
                frames += 1;
            }
            Ok(frames)
        });
        Ok(Talking { stop, thread })
    }
}

/// A load that runs until it is stopped or dropped.
pub(in crate::calls) struct Talking {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Result<u32>>,
}

impl Talking {
    /// Stops the talkers, and returns how many packets each has sent.
    pub(in crate::calls) fn stop(self) -> Result<u32> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("the talkers' thread failed"))?
    }
}
