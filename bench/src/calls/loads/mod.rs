//! The loads of `talkplane bench overload`: what calls suffer beside abusive senders, large groups, an operator's
//! large requests and too much voice, alone and all together.

mod abuse;
mod crowd;
mod operator;

use super::core::Core;
use super::metered::MeteredServer;
use super::server::ON_LOOPBACK;
use super::site::id;
use super::voice_overload::{Probes, VoiceLoad};
use crate::{block_on, percentile};
use abuse::{Abuse, Abuser};
use anyhow::{Result, anyhow};
use clap::{ValueEnum, value_parser};
use crowd::{Crowd, Fate, Group};
use serde::Serialize;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{ScopedJoinHandle, sleep};
use std::time::{Duration, Instant};
use talkplane_sip::Protocol;

const BETWEEN_CALLS: Duration = Duration::from_millis(50);
/// The groups of the timed calls, each of which has a caller and the next user: an emergency's, and a routine one's.
const PAIRS: [(&str, usize); 2] = [("urgent-pair", 0), ("routine-pair", 2)];
/// How many times each size of group is called for its cost.
const COST_ROUNDS: usize = 3;

/// Something that keeps a server busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Load {
    /// Far more INVITEs than the server can take, and then junk at a call's ports
    Floods,
    /// A client sends 400 requests a second with a 60 kB Call-ID, and a false claim of an emergency
    LongRequests,
    /// A client sends 200 of the largest XML bodies a second, with a false claim
    CostlyXml,
    /// A host that has not registered sends 200 bodies a second that are nested 680 deep
    NestedXml,
    /// The registrations of a large group that has a call and `min_affiliated` expire together
    Expiry,
    /// A large group is called, over and over
    LargeCall,
    /// A fleet file that is wrong in every row is checked, over and over
    BadFile,
    /// A fleet file a quarter of that size is imported and long lists are read, over and over
    Import,
    /// Routine calls ask too much of the mixer
    Mixer,
    /// One call has too many listeners for its worker
    Worker,
    /// The server is stopped for a while, as calls talk
    Pause,
    /// One call has many listeners on net_af_packet, in a private network. It needs root, and runs only if named
    Device,
}

/// The sizes of the loads.
#[derive(clap::Args)]
#[group(id = "load_sizes")]
pub(super) struct Sizes {
    /// How many members a large group has
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u32).range(20..=100_000))]
    members: u32,
    /// How many kilobytes a fleet file has
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u32).range(1..=128_000))]
    file_kilobytes: u32,
    /// Run the loads against a cluster, through a node that is not its leader. It needs etcd and openssl, and leaves out floods, pause and device
    #[arg(long)]
    pub(super) cluster: bool,
}

impl Sizes {
    fn file_bytes(&self) -> usize {
        1000 * self.file_kilobytes as usize
    }
}

/// What the timed calls met under some loads.
#[derive(Serialize)]
pub(super) struct Outcome {
    pub(super) load: String,
    emergency_calls: usize,
    emergency_calls_failed: usize,
    emergency_p50_ms: f64,
    pub(super) emergency_max_ms: f64,
    /// The least share of an emergency call's voice that came within 100 ms.
    emergency_voice_percent: f64,
    routine_calls: usize,
    routine_calls_failed: usize,
    routine_max_ms: f64,
    /// How much the server's peak memory rose.
    growth_megabytes: f64,
    /// Whom the server's status named meanwhile.
    offenders: String,
}

/// How the cost of large work compares with its baseline.
#[derive(Serialize)]
pub(super) struct Cost {
    of: &'static str,
    value: f64,
    baseline: &'static str,
    baseline_value: f64,
    ratio: f64,
}

/// A load that is ready. It runs until it is told to stop, or to its own end.
type Prepared = Box<dyn FnOnce(&AtomicBool) -> Result<()> + Send>;

impl Load {
    /// Whether it is one that [`measure`] runs. The others have measurements of their own.
    pub(super) fn runs_beside_calls(self) -> bool {
        !matches!(self, Self::Floods | Self::Pause | Self::Device)
    }

    fn abuse(self) -> Option<Abuse> {
        match self {
            Self::LongRequests => Some(Abuse::LongRequests),
            Self::CostlyXml => Some(Abuse::CostlyXml),
            Self::NestedXml => Some(Abuse::NestedXml),
            _ => None,
        }
    }

    fn group(self, sizes: &Sizes) -> Option<Group> {
        let fate = match self {
            Self::Expiry => Fate::Expiring,
            Self::LargeCall => Fate::Called,
            _ => return None,
        };
        Some(Group::new(fate, sizes.members as usize))
    }

    fn tables(self, sizes: &Sizes) -> String {
        let tables = self.abuse().map(Abuse::tables);
        tables.or_else(|| Some(self.group(sizes)?.tables())).unwrap_or_default()
    }

    /// Gets a load ready, unless it is one of voice.
    fn prepare(self, sizes: &Sizes, server: &MeteredServer) -> Result<Option<Prepared>> {
        let (api, bytes) = (server.http, sizes.file_bytes());
        Ok(Some(match (self, self.abuse(), self.group(sizes)) {
            (_, Some(abuse), _) => {
                let abuser = Abuser::new(abuse, server.server.sip)?;
                Box::new(move |stop| abuser.run(stop))
            }
            (.., Some(group)) => {
                let mut crowd = Crowd::new(group, &server.server)?;
                Box::new(move |stop| crowd.run(api, stop))
            }
            (Self::BadFile, ..) => {
                Box::new(move |stop| operator::check_bad_files(api, bytes, stop))
            }
            (Self::Import, ..) => {
                Box::new(move |stop| operator::import_and_list(api, bytes / 4, stop))
            }
            _ => return Ok(None),
        }))
    }
}

fn pair_tables() -> String {
    let tables = |(group, caller): (&str, usize)| {
        let (group, members) = (id(group), [id(caller), id(caller + 1)]);
        let user =
            |id| format!("[[user]]\nid = '{id}'\nallow = ['emergency']\naffiliate = ['{group}']\n");
        let users: String = members.iter().map(user).collect();
        format!("{users}[[group]]\nid = '{group}'\nmembers = {members:?}\n")
    };
    PAIRS.map(tables).concat()
}

fn finish<T>(thread: ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread of the benchmark failed"))?
}

/// Tells the loads to stop when it is dropped, also after a failure.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs some loads at once on a new cluster or a new server that has a state file, for `length` and until each has ended its round.
///
/// Meanwhile emergency calls talk, and an emergency call and a routine one are made in turn.
pub(super) fn measure(
    loads: &[Load],
    sizes: &Sizes,
    voice: VoiceLoad,
    length: Duration,
) -> Result<Outcome> {
    let tables: String = loads.iter().map(|load| load.tables(sizes)).collect();
    let start = if sizes.cluster { MeteredServer::start_cluster } else { MeteredServer::start };
    let server =
        start(ON_LOOPBACK, &(tables + &pair_tables() + &voice.tables() + &Probes::tables()))?;
    let prepared = loads.iter().filter_map(|load| load.prepare(sizes, &server).transpose());
    let prepared = prepared.collect::<Result<Vec<_>>>()?;
    let (talkers, mut probes) = (voice.join(server.server.sip)?, Probes::join(server.server.sip)?);
    let (_talking, before) = (talkers.start()?, server.server.peak_megabytes()?);

    let (stop, is_over) = (AtomicBool::new(false), AtomicBool::new(false));
    let (times, heard, offenders) = std::thread::scope(|scope| {
        let guards = (Stop(&stop), Stop(&is_over));
        let running = Vec::from_iter(prepared.into_iter().map(|load| scope.spawn(|| load(&stop))));
        let calling = scope.spawn(|| block_on(time_calls(&server, &is_over)));
        let watching = scope.spawn(|| watch_offenders(&server, &is_over));
        let start = Instant::now();
        while !stop.load(Relaxed) || running.iter().any(|load| !load.is_finished()) {
            probes.talk(Duration::from_millis(200))?;
            stop.store(start.elapsed() >= length, Relaxed);
        }
        drop(guards);
        running.into_iter().try_for_each(finish)?;
        anyhow::Ok((finish(calling)?, probes.finish(None), finish(watching)?))
    })?;

    let [mut emergencies, routine] =
        times.each_ref().map(|own| Vec::from_iter(own.iter().flatten().copied()));
    let emergency_voice =
        heard.iter().filter(|own| own.is_emergency()).map(|own| own.in_time_percent);
    Ok(Outcome {
        load: match loads {
            [load] => {
                load.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
            }
            _ => "together".into(),
        },
        emergency_calls: times[0].len(),
        emergency_calls_failed: times[0].len() - emergencies.len(),
        emergency_p50_ms: percentile(&mut emergencies, 0.5),
        emergency_max_ms: emergencies.last().copied().unwrap_or(0.0),
        emergency_voice_percent: emergency_voice.fold(100.0, f64::min),
        routine_calls: times[1].len(),
        routine_calls_failed: times[1].len() - routine.len(),
        routine_max_ms: routine.into_iter().fold(0.0, f64::max),
        growth_megabytes: server.server.peak_megabytes()? - before,
        offenders: Vec::from_iter(offenders).join(" "),
    })
}

/// Calls each pair in turn. Returns each call's milliseconds until it was accepted, if it was.
async fn time_calls(server: &MeteredServer, is_over: &AtomicBool) -> Result<[Vec<Option<f64>>; 2]> {
    let (mut core, mut times) = (Core::new(Protocol::Udp, server.server.sip)?, [vec![], vec![]]);
    core.register(0..2 * PAIRS.len()).await?;
    while !is_over.load(Relaxed) {
        for (index, (group, caller)) in PAIRS.into_iter().enumerate() {
            core.idle(BETWEEN_CALLS).await?;
            times[index].push(core.timed_call(caller, group, index == 0).await?);
        }
    }
    Ok(times)
}

/// Polls the server's status as the console does, and returns the offenders that it has named.
///
/// Of equal calls, another costs a mixer most each time, so only the first that is named for it counts.
fn watch_offenders(server: &MeteredServer, is_over: &AtomicBool) -> Result<BTreeSet<String>> {
    let (mut offenders, mut threads) = (BTreeSet::new(), BTreeSet::new());
    while !is_over.load(Relaxed) {
        sleep(Duration::from_millis(500));
        let status = server.http.json("GET", "/api/v1/status", "")?;
        let overloads = status["overloads"].as_array().into_iter().flatten();
        let named =
            overloads.filter_map(|own| Some((own["kind"].as_str()?, own["offender"].as_str()?)));
        let new = named.filter(|&(kind, _)| kind == "quota" || threads.insert(kind.to_string()));
        offenders.extend(new.map(|(_, offender)| offender.to_string()));
    }
    Ok(offenders)
}

/// The costs that go with some loads: a large call's beside that of a tenth of it, and a bad file's beside a good one's.
pub(super) fn costs(loads: &[Load], sizes: &Sizes) -> Result<Vec<Cost>> {
    let call_ms = |members| {
        let group = Group::new(Fate::Called, members);
        let server = MeteredServer::start(ON_LOOPBACK, &group.tables())?;
        Crowd::new(group, &server.server)?.cost_of_call(&server.server, server.http, COST_ROUNDS)
    };
    let file_megabytes = |file: String, is_good| {
        let server = MeteredServer::start(ON_LOOPBACK, "")?;
        let before = server.server.peak_megabytes()?;
        operator::check(server.http, &file, is_good)?;
        anyhow::Ok(server.server.peak_megabytes()? - before)
    };
    let cost = |(of, value): (_, f64), (baseline, baseline_value): (_, f64)| Cost {
        of,
        value,
        baseline,
        baseline_value,
        ratio: value / baseline_value.max(f64::EPSILON),
    };
    let (mut costs, members, bytes) = (Vec::new(), sizes.members as usize, sizes.file_bytes());
    if loads.contains(&Load::LargeCall) {
        costs.push(cost(
            ("large_call_cpu_ms", call_ms(members)?),
            ("a tenth of the members", call_ms(members / 10)?),
        ));
    }
    if loads.contains(&Load::BadFile) {
        let bad = file_megabytes(operator::bad_file(bytes), false)?;
        costs.push(cost(
            ("bad_file_megabytes", bad),
            ("a good file", file_megabytes(operator::good_file(bytes, 0), true)?),
        ));
    }
    Ok(costs)
}
