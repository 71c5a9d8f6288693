//! `talkplane bench recording`: what recording costs fan-out and the disk, and how a large archive is read.

use crate::load::{FLAT_OUT, Shared};
use crate::plane::{Driver, Plane};
use crate::report::{Output, Plot, progress};
use crate::site::{FORMAT, HEADERS, Site};
use crate::{machine, percentile, seconds};
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde_json::{Value, json};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use talkplane_codec::{Encoder, signal::tone};
use talkplane_dataplane::Count;
use talkplane_recording::{
    Filter, Library, Reader, Recorder, RecordingSettings, fill_for_benchmark,
};

const LISTENERS: usize = 32;
const PACKETS_A_SECOND: u64 = 50;
/// How long each talker talks at the real rate, which is the length of a usual burst.
const BURST: Duration = Duration::from_secs(5);
/// The length of one turn, with or without voice being recorded, and how long the change takes to settle.
const TURN: Duration = Duration::from_millis(100);
const SETTLE: Duration = Duration::from_millis(30);
/// The made-up archive: a county's users and groups, and a burst every so many milliseconds.
const USERS: u64 = 2000;
const GROUPS: u64 = 200;
const BURST_EVERY_MS: u64 = 750;
const FIRST_BURST_MS: u64 = 1_700_000_000_000;
const PAGE: usize = 100;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    driver: Driver,
    /// How many talk at once, each to 32 listeners
    #[arg(long, default_value_t = 3000, value_parser = value_parser!(u32).range(1..))]
    talkers: u32,
    /// The length of each frame, without its check sequence. AMR-WB at 23.85 kbit/s has 116, and at 12.65 has 88
    #[arg(long, default_value_t = 116, value_parser = value_parser!(u16).range(60..=1494))]
    frame_bytes: u16,
    /// How long to compare fan-out with and without recording
    #[arg(long, default_value = "20", value_parser = seconds)]
    seconds: Duration,
    /// How many bursts to search among. Each million takes about 200 MB of the disk
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u64).range(1000..=1_000_000_000))]
    bursts: u64,
    /// How many minutes of voice to export
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=600))]
    minutes: u64,
    /// A folder on the disk that is to be measured. What is written there is removed afterwards
    #[arg(long, value_name = "FOLDER", default_value_os_t = std::env::temp_dir())]
    folder: PathBuf,
    #[command(flatten)]
    output: Output,
}

fn folder_bytes(folder: &Path) -> io::Result<u64> {
    let size = |entry: io::Result<std::fs::DirEntry>| {
        let (path, about) = entry.and_then(|own| Ok((own.path(), own.metadata()?)))?;
        if about.is_dir() { folder_bytes(&path) } else { Ok(about.len()) }
    };
    std::fs::read_dir(folder)?.map(size).sum()
}

/// Records every talker at its real rate, and then compares a worker that is flat out with and without recording.
fn record(arguments: &Arguments, folder: &Path) -> Result<Value> {
    let site =
        Site::new(arguments.talkers as usize, 1, LISTENERS, 1)?.with_reports(true).recorded();
    let shared = Arc::new(Shared::new(arguments.frame_bytes.into()));
    let mut plane = Plane::loaded(&arguments.driver, &[site], &shared, || ())?;
    let mut settings = RecordingSettings::with_voice(folder.into());
    settings.max_bytes = 2_000_000_000;
    let feed = plane.controller().take_feed().context("the workers record nothing")?;
    let (_recorder, monitor) = (Recorder::start(settings, feed)?, plane.monitor());
    // True once all that was heard is on the disk, or is known to be lost.
    let has_caught_up = |plane: &Plane| {
        let reading = monitor.recording().read();
        reading.packets + reading.lost_packets >= plane.count(Count::Voice)
    };

    let real_rate = u64::from(arguments.talkers) * PACKETS_A_SECOND * LISTENERS as u64;
    shared.copies_per_second.store(real_rate, Relaxed);
    plane.serve(BURST.min(arguments.seconds));
    shared.copies_per_second.store(0, Relaxed);
    for _ in 0..300 {
        plane.serve(TURN);
        if has_caught_up(&plane) {
            break;
        }
    }
    let (heard, real) = (plane.count(Count::Voice), monitor.recording().read());
    ensure!(real.packets > 0, "nothing was recorded: {}", real.failure.unwrap_or_default());
    let payload = real.packets * (usize::from(arguments.frame_bytes) - HEADERS) as u64;
    let on_disk = folder_bytes(folder)?;

    shared.copies_per_second.store(FLAT_OUT, Relaxed);
    let pairs = (arguments.seconds.as_millis() / (TURN + SETTLE).as_millis() / 2).max(1) as u64;
    let (mut ratios, mut recording_rates) = (Vec::new(), Vec::new());
    for pair in progress(pairs, "recording").wrap_iter(0..pairs) {
        let mut rates = [0.0; 2];
        for has_voice in [pair % 2 == 0, pair % 2 == 1] {
            site.record_voice(has_voice, plane.controller())?;
            plane.serve(SETTLE);
            rates[usize::from(has_voice)] = plane.measure(TURN)?.per_second;
        }
        ratios.push(rates[1] / rates[0].max(1.0));
        recording_rates.push(rates[1]);
    }
    shared.copies_per_second.store(0, Relaxed);
    Ok(json!({
        "talkers": arguments.talkers,
        "heard_packets": heard,
        "unrecorded_packets": heard.saturating_sub(real.packets),
        "disk_bytes_per_payload_byte": on_disk as f64 / payload as f64,
        "fanout_slowed_percent": 100.0 * (1.0 - percentile(&mut ratios, 0.5)),
        "flat_out_times_real_rate": percentile(&mut recording_rates, 0.5) / real_rate as f64,
        "flat_out_copies_per_second": percentile(&mut recording_rates, 0.5),
        "flat_out_unrecorded_packets": monitor.recording().read().lost_packets - real.lost_packets,
    }))
}

fn user(number: u64) -> String {
    format!("sip:user{number}@example.org")
}

fn group(number: u64) -> String {
    format!("sip:group{number}@example.org")
}

/// The time that each kind of search takes for its first page, in milliseconds.
fn search(bursts: u64, folder: &Path) -> Result<Vec<(&'static str, f64)>> {
    let (bar, started) =
        (progress(bursts, "writing bursts"), |at| FIRST_BURST_MS + at * BURST_EVERY_MS);
    fill_for_benchmark(folder, bursts, None, |at| {
        bar.set_position(at);
        let talker = at.wrapping_mul(7919) % USERS;
        (started(at), group(talker % GROUPS), user(talker))
    })?;
    let (library, all) = (Library::new(Reader::of(folder.into())), Filter::default);
    let (since, until) = (Some(started(bursts / 3)), Some(started(bursts / 3) + 3_600_000));
    // Those that find nothing must read all that an index leaves.
    let searches = [
        ("newest", all(), true),
        ("group", Filter { group: Some(group(7)), ..all() }, true),
        ("user", Filter { user: Some(user(7)), ..all() }, true),
        ("hour", Filter { since, until, ..all() }, true),
        (
            "user in an hour",
            Filter { user: Some(user(bursts / 3 * 7919 % USERS)), since, until, ..all() },
            true,
        ),
        ("emergency", Filter { is_emergency: true, ..all() }, true),
        (
            "user on another group",
            Filter { user: Some(user(8)), group: Some(group(9)), ..all() },
            false,
        ),
        (
            "emergency on a calm group",
            Filter { is_emergency: true, group: Some(group(11)), ..all() },
            false,
        ),
    ];
    let time = |(name, filter, has_any): (_, Filter, bool)| {
        let start = Instant::now();
        let found = library.search(&filter, None, PAGE)?.items;
        ensure!(found.is_empty() != has_any, "the search by {name} found {} bursts", found.len());
        Ok((name, start.elapsed().as_secs_f64() * 1000.0))
    };
    searches.into_iter().map(time).collect()
}

/// Takes an export, and watches the heap meanwhile.
#[derive(Default)]
struct Sink {
    bytes: u64,
    most_heap: usize,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let before = self.bytes;
        self.bytes += bytes.len() as u64;
        if before >> 16 != self.bytes >> 16 {
            self.most_heap = self.most_heap.max(machine::heap());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Exports a minute of voice and then all of it, to show that the heap does not grow with the length.
fn export(minutes: u64, folder: &Path) -> Result<Value> {
    const BURST_MS: u64 = 5000;
    let (mut encoder, per_minute) = (Encoder::new(FORMAT), 60_000 / BURST_MS);
    let frame = encoder.encode(tone(440, 1).as_slice().try_into()?);
    let describe = |at| (FIRST_BURST_MS + at * BURST_MS, group(0), user(at % USERS));
    fill_for_benchmark(folder, minutes * per_minute, Some((FORMAT, frame)), describe)?;
    let library = Library::new(Reader::of(folder.into()));
    let run = |minutes| {
        let filter = Filter { until: Some(FIRST_BURST_MS + minutes * 60_000), ..Filter::default() };
        let (heap, start, mut sink) = (machine::heap(), Instant::now(), Sink::default());
        let bursts = library.oldest_first(&filter, usize::MAX)?.items.into_iter();
        talkplane_recording::export(
            &library,
            (json!({"by": "bench"}), 0),
            bursts.map(|own| (own, json!({}))),
            &mut sink,
        )?;
        ensure!(sink.bytes > minutes * 60 * 32_000, "the export lacks some of its voice");
        Ok((sink.most_heap.saturating_sub(heap) as f64 / 1e6, sink.bytes, start.elapsed()))
    };
    let ((minute_heap, ..), (heap, bytes, time)) = (run(1)?, run(minutes)?);
    Ok(json!({
        "export_minutes": minutes,
        "export_megabytes": bytes as f64 / 1e6,
        "export_seconds": time.as_secs_f64(),
        "export_heap_megabytes": heap,
        "one_minute_export_heap_megabytes": minute_heap,
    }))
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let scratch = || {
        tempfile::tempdir_in(&arguments.folder)
            .with_context(|| format!("cannot write to {}", arguments.folder.display()))
    };
    let mut results = record(arguments, scratch()?.path())?;
    let searches = search(arguments.bursts, scratch()?.path())?;
    results["searched_bursts"] = arguments.bursts.into();
    results["slowest_search_ms"] = searches.iter().map(|own| own.1).fold(0.0, f64::max).into();
    results["searches"] = searches.iter().map(|(by, ms)| json!({"by": by, "ms": ms})).collect();
    for (key, value) in
        export(arguments.minutes, scratch()?.path())?.as_object().into_iter().flatten()
    {
        results[key] = value.clone();
    }
    results["frame_bytes"] = arguments.frame_bytes.into();
    results["driver"] = arguments.driver.name.as_str().into();
    results["device"] = arguments.driver.device().into();
    let plot = Plot::new("Milliseconds for a search's first page", searches);
    arguments.output.report("talkplane bench recording", &results, &[plot])
}
