//! `talkplane bench overload`: what calls in progress and emergency calls suffer from floods, and from other loads.

use super::core::{Core, host_of};
use super::loads::{self, Load};
use super::server::Server;
use super::site::{CALLERS, CORE, Tables};
use super::voice_overload;
use crate::block_on;
use crate::report::{Output, Plot, progress};
use crate::site::{floor_message, voice_packet};
use crate::{machine, percentile, seconds};
use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use clap::builder::ArgPredicate;
use serde::Serialize;
use serde_json::{Value, json};
use std::net::{SocketAddr, UdpSocket};
use std::thread::{ScopedJoinHandle, sleep};
use std::time::{Duration, Instant};
use talkplane_sip::Protocol;
use talkplane_sip::sdp::{self, Description};
use talkplane_wire::app::floor::Kind;

const FRAME: Duration = Duration::from_millis(20);
const BETWEEN_EMERGENCIES: Duration = Duration::from_millis(100);
/// The delay beyond which a voice packet counts as lost.
const LATE: Duration = Duration::from_millis(300);
/// The placeholder for the serial number in a flood's INVITE.
const SERIAL: &str = "################";

#[derive(clap::Args)]
pub struct Arguments {
    // It comes before the sizes, or their defaults would count as given.
    /// The loads to run, one by one and then together. By default all but `device`, or only the floods if a flood's size is given
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value_ifs = [("factor", ArgPredicate::IsPresent, "floods"), ("media_rate", ArgPredicate::IsPresent, "floods")])]
    loads: Vec<Load>,
    /// How many times the measured set-up rate to send INVITEs at
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    factor: u8,
    /// How many packets of junk and floor requests to send to the call's ports each second
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..))]
    media_rate: u32,
    #[command(flatten)]
    sizes: loads::Sizes,
    #[command(flatten)]
    voice: voice_overload::Sizes,
    /// How long each load lasts
    #[arg(long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Outcome {
    flood: &'static str,
    sent_per_second: f64,
    voice_sent: usize,
    voice_lost: usize,
    emergency_calls: usize,
    emergency_calls_failed: usize,
    emergency_p50_ms: f64,
    emergency_max_ms: f64,
}

/// A member's sockets, each connected to the server's port for it.
struct Member {
    voice: UdpSocket,
    floor: UdpSocket,
    payload_type: u8,
}

impl Member {
    async fn join(core: &mut Core, user: usize) -> Result<Self> {
        let answer = core.join(user, "crew").await?;
        let answer = Description::parse(answer.part(sdp::MEDIA_TYPE)?.unwrap_or_default())?;
        let (audio, (floor, _)) =
            answer.audio.zip(answer.floor).context("the answer has no media")?;
        let open = |server: SocketAddr| {
            let socket = UdpSocket::bind((host_of(user), 0))?;
            socket.connect(server).and_then(|()| socket.send(&[])).map(|_| socket)
        };
        let payload_type = audio.codecs.first().context("the answer has no codec")?.payload_type;
        Ok(Self { voice: open(audio.address)?, floor: open(floor)?, payload_type })
    }

    /// Talks for `length`. Returns how many packets were sent, and how many did not reach the
    /// listener in time.
    fn talk_to(&self, listener: &Self, length: Duration) -> Result<(usize, usize)> {
        let (start, count) = (Instant::now(), length.div_duration_f64(FRAME).ceil() as u32);
        let (mut heard, mut buffer) = (0, [0; 64]);
        listener.voice.set_nonblocking(true)?;
        for index in 0..count + LATE.div_duration_f64(FRAME) as u32 {
            if index < count {
                let mut packet = voice_packet(0, index as u16, &index.to_be_bytes());
                packet[1] = self.payload_type;
                self.voice.send(&packet)?;
            }
            sleep((FRAME * (index + 1)).saturating_sub(start.elapsed()));
            while let Ok(len) = listener.voice.recv(&mut buffer) {
                let sent = buffer[..len].last_chunk().map_or(0, |&bytes| u32::from_be_bytes(bytes));
                heard += u32::from(FRAME * index.saturating_sub(sent) < LATE);
            }
        }
        Ok((count as usize, count.saturating_sub(heard) as usize))
    }
}

/// Calls `send` at a rate, or as fast as it can if that is less. Returns the rate that it reached.
fn pace(
    rate: f64,
    length: Duration,
    mut send: impl FnMut(usize) -> std::io::Result<usize>,
) -> Result<f64> {
    let (start, mut sent) = (Instant::now(), 0);
    while start.elapsed() < length {
        if (sent as f64) < rate * start.elapsed().as_secs_f64() {
            send(sent)?;
            sent += 1;
        } else {
            sleep(Duration::from_micros(500));
        }
    }
    Ok(sent as f64 / length.as_secs_f64())
}

/// Valid calls through the core, each a new transaction. Nobody reads or acknowledges their answers.
fn sip_flood(
    core: &Core,
    server: SocketAddr,
) -> Result<impl FnMut(usize) -> std::io::Result<usize> + use<>> {
    let socket = UdpSocket::bind((CORE, 0))?;
    let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{SERIAL}", socket.local_addr()?);
    let pattern = |user| {
        let invite = core.invite(user, &format!("chat{user}"), false).without("Call-ID");
        let bytes = invite.with("Call-ID", SERIAL).with("Via", &via).to_bytes();
        let places: Vec<_> =
            String::from_utf8_lossy(&bytes).match_indices(SERIAL).map(|(at, _)| at).collect();
        (bytes, places)
    };
    let mut patterns: Vec<_> = (0..CALLERS).map(pattern).collect();
    Ok(move |serial: usize| {
        let ((bytes, places), digits) = (&mut patterns[serial % CALLERS], format!("{serial:016x}"));
        places
            .iter()
            .for_each(|&at| bytes[at..][..SERIAL.len()].copy_from_slice(digits.as_bytes()));
        socket.send_to(bytes, server)
    })
}

/// A member's floor requests and junk, in turn with an outsider's.
fn media_flood(member: &Member) -> Result<impl FnMut(usize) -> std::io::Result<usize>> {
    let (outsider, request) = (UdpSocket::bind((CORE, 0))?, floor_message(Kind::Request));
    let (voice, floor) = (member.voice.peer_addr()?, member.floor.peer_addr()?);
    let junk: Vec<_> = (0..200).map(|_| fastrand::u8(..)).collect();
    Ok(move |serial: usize| match serial % 4 {
        0 => member.floor.send(&request),
        1 => member.voice.send(&junk[serial % 100..]),
        2 => outsider.send_to(&request, floor),
        _ => outsider.send_to(&junk[serial % 100..], voice),
    })
}

fn finish<T>(thread: ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread of the benchmark failed"))?
}

/// Floods a new server. `rate` is for its media ports, and without one its SIP port is flooded.
fn measure_under_flood(
    arguments: &Arguments,
    capacity: f64,
    rate: Option<u32>,
) -> Result<(Outcome, f64)> {
    let (server, length) = (Server::start(&Tables::for_overload())?, arguments.seconds);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut core, [talker, listener, nuisance]) = runtime.block_on(async {
        let mut core = Core::new(Protocol::Udp, server.sip)?;
        core.register(0..CALLERS + 4).await?;
        let mut join = async |seat| Member::join(&mut core, CALLERS + seat).await;
        let members = [join(0).await?, join(1).await?, join(2).await?];
        anyhow::Ok((core, members))
    })?;
    talker.floor.send(&floor_message(Kind::Request))?;
    listener.voice.send(&[])?;
    sleep(5 * FRAME);

    let (sip, media) = (sip_flood(&core, server.sip)?, media_flood(&nuisance)?);
    std::thread::scope(|scope| {
        let flooding = scope.spawn(|| match rate {
            Some(rate) => pace(rate.into(), length, media),
            None => pace(capacity * f64::from(arguments.factor), length, sip),
        });
        let (talking, mut calls) = (scope.spawn(|| talker.talk_to(&listener, length)), Vec::new());
        while calls.is_empty() || !flooding.is_finished() {
            sleep(BETWEEN_EMERGENCIES);
            calls.push(runtime.block_on(core.timed_call(CALLERS + 3, "help", true))?);
        }
        let (mut times, (voice_sent, voice_lost)) =
            (Vec::from_iter(calls.iter().flatten().copied()), finish(talking)?);
        let outcome = Outcome {
            flood: if rate.is_some() { "media" } else { "sip" },
            sent_per_second: finish(flooding)?,
            voice_sent,
            voice_lost,
            emergency_calls: calls.len(),
            emergency_calls_failed: calls.len() - times.len(),
            emergency_p50_ms: percentile(&mut times, 0.5),
            emergency_max_ms: times.last().copied().unwrap_or(0.0),
        };
        Ok((outcome, server.peak_megabytes()?))
    })
}

/// Floods SIP, and then the media ports.
fn measure_floods(arguments: &Arguments) -> Result<(Value, Plot)> {
    let (bar, server) = (progress(3, "flooding"), Server::start(&Tables::for_overload())?);
    let capacity = block_on(async {
        let mut core = Core::new(Protocol::Udp, server.sip)?;
        core.register(0..CALLERS).await?;
        core.churn(CALLERS, arguments.seconds.min(Duration::from_secs(2))).await
    })?;
    drop(server);
    bar.inc(1);
    let (sip, peak_megabytes) = measure_under_flood(arguments, capacity, None)?;
    bar.inc(1);
    let (media, _) = measure_under_flood(arguments, capacity, Some(arguments.media_rate))?;
    drop(bar);

    let plot = Plot::new(
        "The slowest emergency call, in ms",
        [&sip, &media].map(|outcome| (outcome.flood, outcome.emergency_max_ms)),
    );
    let results = json!({
        "legs_per_second": capacity,
        "times_capacity": sip.sent_per_second / capacity,
        "peak_megabytes": peak_megabytes,
        "floods": [sip, media],
    });
    Ok((results, plot))
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    machine::allow_many_files()?;
    let mut wanted = arguments.loads.clone();
    if wanted.is_empty() {
        wanted.extend(Load::value_variants().iter().filter(|&&load| load != Load::Device));
    }
    if arguments.sizes.cluster {
        let is_named = |load: &Load| arguments.loads.contains(load) && !load.runs_beside_calls();
        ensure!(!wanted.iter().any(is_named), "floods, pause and device need a single server");
        wanted.retain(|load| load.runs_beside_calls());
    }
    let (mut results, mut plots) = (json!({}), Vec::new());
    if wanted.contains(&Load::Floods) {
        let (floods, plot) = measure_floods(arguments)?;
        (results, plots) = (floods, vec![plot]);
    }
    let beside_calls =
        Vec::from_iter(wanted.iter().copied().filter(|load| load.runs_beside_calls()));
    if !beside_calls.is_empty() {
        let runs =
            beside_calls.chunks(1).chain((beside_calls.len() > 1).then_some(&beside_calls[..]));
        let runs = Vec::from_iter(runs);
        let measure = |loads: &[Load]| {
            loads::measure(loads, &arguments.sizes, arguments.voice.of(loads), arguments.seconds)
        };
        let outcomes =
            progress(runs.len() as u64, "loading").wrap_iter(runs.into_iter()).map(measure);
        let outcomes = outcomes.collect::<Result<Vec<_>>>()?;
        let bars = outcomes.iter().map(|outcome| (&outcome.load, outcome.emergency_max_ms));
        plots.push(Plot::new("The slowest emergency call beside each load, in ms", bars));
        results["loads"] = json!(outcomes);
    }
    if arguments.sizes.cluster {
        results["cluster"] = true.into();
        wanted.clear();
    } else if !beside_calls.is_empty() {
        results["costs"] = json!(loads::costs(&beside_calls, &arguments.sizes)?);
    }
    let voice = voice_overload::Results::measure(&wanted, &arguments.voice, arguments.seconds)?;
    voice.tables().for_each(|(name, rows)| results[name] = rows);
    plots.extend(voice.plot());
    results["driver"] = "socket".into();
    arguments.output.report("talkplane bench overload", &results, &plots)
}
