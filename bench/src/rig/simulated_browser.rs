//! A browser's end of the gateway, without a browser: the same WebRTC and the same messages, and no codec.

use super::post;
use super::protocol::{Command, Report, SIGN_IN_PATH, SignIn};
use anyhow::{Context, Result, bail, ensure};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;
use str0m::change::SdpAnswer;
use str0m::channel::ChannelId;
use str0m::format::Codec;
use str0m::media::{Direction, MediaKind, Mid};
use str0m::net::{Protocol, Receive};
use str0m::rtp::RtpWrite;
use str0m::{Candidate, Event, Input, Output, Rtc};
use tokio::net::UdpSocket;

/// How many tracks it plays, as the radio page does.
const TRACKS: usize = 6;

/// What the gateway has sent.
#[derive(Debug)]
pub enum Arrival {
    /// A message other than a ping.
    Report(Report),
    /// A frame of Opus.
    Voice(Arc<[u8]>),
}

/// One signed-in page. It does nothing except while one of its methods runs.
pub struct SimulatedBrowser {
    rtc: Rtc,
    socket: UdpSocket,
    channel: ChannelId,
    microphone: Mid,
    frames_sent: u32,
    deadline: Instant,
    arrivals: VecDeque<Arrival>,
    /// Whether it answers pings, as a page does unless its script hangs.
    pub answers_pings: bool,
}

impl SimulatedBrowser {
    /// Signs in at an API, and waits for its profile.
    pub async fn sign_in(api: SocketAddr, user: &str, password: &str) -> Result<Self> {
        let socket = UdpSocket::bind((api.ip(), 0)).await?;
        let now = Instant::now();
        let mut rtc =
            Rtc::builder().set_rtp_mode(true).clear_codecs().enable_opus(true, false).build(now);
        rtc.add_local_candidate(Candidate::host(socket.local_addr()?, "udp")?);
        let mut change = rtc.sdp_api();
        let microphone = change.add_media(MediaKind::Audio, Direction::SendOnly, None, None, None);
        (0..TRACKS).for_each(|_| {
            _ = change.add_media(MediaKind::Audio, Direction::RecvOnly, None, None, None)
        });
        let channel = change.add_channel("floor".into());
        let (offer, pending) = change.apply().context("there is nothing to offer")?;
        let (page, offer) = (fastrand::u64(..).to_string(), offer.to_sdp_string());
        let request = SignIn { user: user.into(), password: password.into(), page, offer };
        let posting = tokio::task::spawn_blocking(move || {
            post(&format!("http://{api}{SIGN_IN_PATH}"), &request)
        });
        let (status, body) = posting.await??;
        let Some(answer) = body["answer"].as_str() else {
            bail!("{status} {}", body["error"].as_str().unwrap_or_default())
        };
        rtc.sdp_api().accept_answer(pending, SdpAnswer::from_sdp_string(answer)?)?;

        let arrivals = VecDeque::new();
        let mut browser = Self {
            rtc,
            socket,
            channel,
            microphone,
            frames_sent: 0,
            deadline: now,
            arrivals,
            answers_pings: true,
        };
        browser.drain()?;
        browser.until(|report| matches!(report, Report::Profile(_)).then_some(())).await?;
        Ok(browser)
    }

    /// Sends a command.
    pub fn send(&mut self, command: &Command) -> Result<()> {
        self.send_text(&serde_json::to_string(command)?)
    }

    /// Sends any message.
    pub fn send_text(&mut self, text: &str) -> Result<()> {
        let mut channel = self.rtc.channel(self.channel).context("the data channel is not open")?;
        ensure!(channel.write(false, text.as_bytes())?, "the data channel is full");
        self.drain()
    }

    /// Sends the microphone's next 20 ms.
    pub fn speak(&mut self, frame: &[u8]) -> Result<()> {
        let opus = self
            .rtc
            .codec_config()
            .find(|own| own.spec().codec == Codec::Opus)
            .context("there is no Opus")?
            .pt();
        let (now, sent) = (Instant::now(), self.frames_sent);
        let packet =
            RtpWrite::new(opus, u64::from(sent).into(), sent.wrapping_mul(960), now, frame);
        self.rtc
            .direct_api()
            .stream_tx_by_mid(self.microphone, None)
            .context("there is no track")?
            .write_rtp(packet);
        self.frames_sent += 1;
        self.rtc.handle_input(Input::Timeout(now))?;
        self.drain()
    }

    /// Waits for what comes next. Nothing is lost if the wait is abandoned.
    pub async fn next(&mut self) -> Result<Arrival> {
        let mut buffer = [0; 2000];
        loop {
            match self.arrivals.pop_front() {
                Some(Arrival::Report(Report::Ping)) if self.answers_pings => {
                    self.send(&Command::Pong)?
                }
                Some(Arrival::Report(Report::Ping)) => {}
                Some(arrival) => return Ok(arrival),
                None => {
                    ensure!(self.rtc.is_alive(), "the connection has ended");
                    let input = match tokio::time::timeout_at(
                        self.deadline.into(),
                        self.socket.recv_from(&mut buffer),
                    )
                    .await
                    {
                        Ok(Ok((len, source))) => {
                            let packet = Receive::new(
                                Protocol::Udp,
                                source,
                                self.socket.local_addr()?,
                                &buffer[..len],
                            )?;
                            Input::Receive(Instant::now(), packet)
                        }
                        _ => Input::Timeout(Instant::now()),
                    };
                    self.rtc.handle_input(input)?;
                    self.drain()?;
                }
            }
        }
    }

    /// Passes over what comes until `pick` takes a report. It fails if the session is closed first.
    pub async fn until<T>(&mut self, pick: impl Fn(&Report) -> Option<T>) -> Result<T> {
        loop {
            let Arrival::Report(report) = self.next().await? else { continue };
            match (pick(&report), report) {
                (Some(picked), _) => return Ok(picked),
                (None, Report::Closed { cause, .. }) => bail!("the session was closed: {cause}"),
                (None, _) => {}
            }
        }
    }

    fn drain(&mut self) -> Result<()> {
        loop {
            match self.rtc.poll_output()? {
                Output::Timeout(deadline) => {
                    self.deadline = deadline;
                    return Ok(());
                }
                Output::Transmit(packet) => {
                    let _ = socket2::SockRef::from(&self.socket)
                        .send_to(&packet.contents, &packet.destination.into());
                }
                Output::Event(Event::ChannelData(message)) => {
                    self.arrivals.push_back(Arrival::Report(serde_json::from_slice(&message.data)?))
                }
                Output::Event(Event::RtpPacket(packet)) => {
                    self.arrivals.push_back(Arrival::Voice(packet.payload))
                }
                Output::Event(_) => {}
            }
        }
    }
}
