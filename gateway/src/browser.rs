//! One browser's session, which joins its WebRTC connection to its radio.

use crate::allowance::Allowance;
use crate::ice::{self, Inbound};
use crate::liveness::{Due, Liveness};
use crate::peer::{Happening, Peer};
use crate::protocol::{ChannelState, Command, Profile, Report, SignIn};
use crate::radio::{Heard, News, Radio};
use crate::running::Shared;
use crate::sessions::Place;
use crate::tracks::Tracks;
use axum::http::StatusCode;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_api::Problem;
use talkplane_directory::User;
use tokio::sync::mpsc;

/// How many of each a browser may send in a second, and at once. A page sends 50 packets of voice a second.
const PACKETS: (u32, u32) = (500, 500);
const VOICE: (u32, u32) = (75, 50);
const MESSAGES: (u32, u32) = (25, 200);
/// The most bytes in a frame of voice, which is 20 ms at 160 kbit/s.
const LONGEST_FRAME: usize = 400;

/// The least time between two looks at a profile, so that a run of changes costs little.
const PROFILE_PAUSE: Duration = Duration::from_secs(1);

/// Why a session ends.
enum Ending {
    /// The page has signed out, or has signed in again.
    Left,
    /// The browser is slow or silent, or has broken the protocol.
    Dropped(String),
    /// The server has ended it. The page is not to sign in again by itself if that `is_final`.
    Closed { cause: String, is_final: bool },
}

pub(crate) struct Browser {
    shared: Arc<Shared>,
    peer: Peer,
    radio: Radio,
    tracks: Tracks,
    liveness: Liveness,
    is_open: bool,
    packets: Allowance,
    voice: Allowance,
    messages: Allowance,
}

/// Looks a user's profile up on another thread, since a large site's takes a while.
fn look_up(
    shared: &Shared,
    user: &User,
    password: &str,
) -> tokio::task::JoinHandle<Option<Profile>> {
    let (roster, id, password) = (shared.roster.clone(), user.id.clone(), password.to_string());
    tokio::task::spawn_blocking(move || roster.profile(id.as_str(), &password))
}

/// Passes on a user's profile after each change of definitions, and `None` once its password is no longer this one.
async fn follow_profile(
    shared: Arc<Shared>,
    user: Arc<User>,
    password: String,
    to: mpsc::Sender<Option<Profile>>,
) {
    let mut changes = shared.roster.changes();
    while let Ok(profile) = look_up(&shared, &user, &password).await
        && to.send(profile).await.is_ok()
    {
        tokio::time::sleep(PROFILE_PAUSE).await;
        tokio::select! {
            _ = changes.changed() => {}
            () = to.closed() => {}
        }
    }
}

impl Browser {
    /// Answers a page's offer, signs its user in at the server, and runs the session. Returns the answer.
    pub(crate) async fn start(
        shared: Arc<Shared>,
        user: Arc<User>,
        SignIn { password, offer, .. }: SignIn,
        host: IpAddr,
        place: Place,
    ) -> Result<String, Problem> {
        let addresses = ice::addresses(&shared.settings, host);
        let (peer, packets, answer) =
            Peer::answer(&offer, &addresses, &shared.routes, Instant::now()).map_err(|cause| {
                Problem::in_field("offer", format!("it cannot be used: {cause}"))
            })?;
        let radio = Radio::sign_in(shared.sip, &user, &password, shared.roster.clone()).await;
        let radio = radio.map_err(|failure| {
            tracing::warn!(user = %user.id, cause = failure.cause, "a browser's user cannot sign in");
            let status = if failure.is_lasting { StatusCode::FORBIDDEN } else { StatusCode::SERVICE_UNAVAILABLE };
            Problem::new(status, failure.cause)
        })?;
        tracing::info!(user = %user.id, from = %host, "a browser has signed in");
        let (profiles, profile) = mpsc::channel(1);
        tokio::spawn(follow_profile(shared.clone(), user, password, profiles));
        let now = Instant::now();
        let [packet_allowance, voice, messages] =
            [PACKETS, VOICE, MESSAGES].map(|(rate, burst)| Allowance::new(rate, burst, now));
        let (tracks, liveness) = (Tracks::new(0), Liveness::new(now));
        let browser = Self {
            shared,
            peer,
            radio,
            tracks,
            liveness,
            is_open: false,
            packets: packet_allowance,
            voice,
            messages,
        };
        tokio::spawn(browser.run(packets, profile, place));
        Ok(answer)
    }

    async fn run(
        mut self,
        mut packets: mpsc::Receiver<Inbound>,
        mut profiles: mpsc::Receiver<Option<Profile>>,
        mut place: Place,
    ) {
        let mut timer = std::pin::pin!(tokio::time::sleep_until(Instant::now().into()));
        let ending = loop {
            let wake = self.peer.deadline().min(self.liveness.next(self.radio.is_keyed()).0);
            let wake = self.radio.deadline().map_or(wake, |own| own.min(wake));
            if timer.deadline() != wake.into() {
                timer.as_mut().reset(wake.into());
            }
            tokio::select! {
                Some(packet) = packets.recv() => self.receive(packet),
                news = self.radio.next_news() => match news {
                    News::Heard(heard) => self.play(heard),
                    News::Other(news) => self.radio.take(news, Instant::now()).await,
                },
                () = &mut timer => {}
                Some(profile) = profiles.recv() => match profile {
                    Some(profile) => self.radio.set_profile(profile, Instant::now()).await,
                    None => {
                        let cause = "Your password has changed, or your user has been disabled or removed.".into();
                        break Ending::Closed { cause, is_final: true };
                    }
                },
                is_same_page = place.displaced() => {
                    let cause = "You have signed in in too many other browsers.".into();
                    break if is_same_page { Ending::Left } else { Ending::Closed { cause, is_final: true } };
                }
            }
            if let Err(ending) = self.settle(Instant::now()).await {
                break ending;
            }
        };
        drop((place, profiles));
        self.end(ending, packets).await;
    }

    fn receive(&mut self, packet: Inbound) {
        let now = Instant::now();
        if !self.packets.take(now) {
            self.shared.counters.dropped_packets.add_one();
        } else if self.peer.receive(packet, now) {
            self.liveness.note_packet(now);
        }
    }

    /// Sends the page a packet that one of its calls has brought.
    fn play(&mut self, Heard { channel, packet }: Heard) {
        let now = Instant::now();
        let Some(is_urgent) = self.radio.urgency_of(&channel).filter(|_| self.is_open) else {
            return;
        };
        let Some(track) = self.tracks.choose(&channel, packet.ssrc, is_urgent, now) else {
            return self.shared.counters.dropped_packets.add_one();
        };
        self.tell_of_tracks();
        if let Some(stamp) = self.tracks.stamp(track, &packet, now) {
            self.peer.send_voice(track, stamp, packet.payload, now);
        }
    }

    /// Runs the timers, acts on what the page has sent, and tells it what has changed.
    async fn settle(&mut self, now: Instant) -> Result<(), Ending> {
        self.peer.advance(now);
        while let Some(happening) = self.peer.poll() {
            self.act(happening, now).await?;
        }
        while let Some(due) = self.liveness.poll(self.radio.is_keyed(), now) {
            match due {
                Due::Ping => self.tell(&Report::Ping),
                Due::Release => self.radio.cut_off("The connection was interrupted.").await,
                Due::Drop if self.is_open => {
                    return Err(Ending::Dropped("it has fallen silent".into()));
                }
                Due::Drop => {
                    return Err(Ending::Dropped(
                        "neither UDP nor TCP has come to gateway.listen".into(),
                    ));
                }
            }
        }
        self.radio.advance(now).await.map_err(|cause| Ending::Closed { cause, is_final: false })?;
        while self.is_open
            && let Some(report) = self.radio.poll_report()
        {
            match &report {
                Report::Channel(view) if view.state == ChannelState::InCall => {
                    self.tracks.reserve(&view.id, now)
                }
                Report::Gone { channel, .. } => self.tracks.free(channel),
                _ => {}
            }
            self.tell(&report);
            self.tell_of_tracks();
        }
        (0..self.peer.take_unsent()).for_each(|_| self.shared.counters.dropped_packets.add_one());
        Ok(())
    }

    async fn act(&mut self, happening: Happening, now: Instant) -> Result<(), Ending> {
        match happening {
            Happening::Opened => {
                (self.is_open, self.tracks) = (true, Tracks::new(self.peer.track_count()));
                self.liveness.note_open(now);
            }
            Happening::Voice(packet)
                if packet.payload.len() > LONGEST_FRAME || !self.voice.take(now) =>
            {
                self.shared.counters.dropped_packets.add_one()
            }
            Happening::Voice(packet) => self.radio.speak(packet, now),
            Happening::Message(_) if !self.messages.take(now) => {
                return Err(Ending::Dropped("it sends too many messages".into()));
            }
            Happening::Message(text) => {
                self.liveness.note_message(now);
                // The parser's words may quote the message, which must not reach the log.
                match serde_json::from_slice(&text)
                    .or(Err(Ending::Dropped("its message is no command".into())))?
                {
                    Command::SignOut => return Err(Ending::Left),
                    command => self.radio.obey(command, now).await,
                }
            }
            Happening::Ended(fault) => return Err(fault.map_or(Ending::Left, Ending::Dropped)),
        }
        Ok(())
    }

    fn tell(&mut self, report: &Report) {
        self.peer.send_message(&serde_json::to_vec(report).unwrap_or_default());
    }

    fn tell_of_tracks(&mut self) {
        while let Some((track, channel)) = self.tracks.poll_assignment() {
            self.tell(&Report::Track { mid: self.peer.mid(track), channel });
        }
    }

    /// Says why, if the page can still be told, and signs the user out.
    async fn end(mut self, ending: Ending, packets: mpsc::Receiver<Inbound>) {
        let user = self.radio.user().to_string();
        match ending {
            Ending::Left => tracing::info!(user, "a browser has left"),
            Ending::Dropped(cause) => {
                self.shared.counters.dropped_browsers.add_one();
                tracing::warn!(user, "a browser is dropped, since {cause}");
                self.tell(&Report::Closed {
                    cause: format!("This page was dropped, since {cause}."),
                    r#final: false,
                });
            }
            Ending::Closed { cause, is_final } => {
                tracing::info!(user, cause, "a browser's session is closed");
                self.tell(&Report::Closed { cause, r#final: is_final });
            }
        }
        drop((self.peer, packets));
        self.radio.sign_out().await;
    }
}
