//! `talkplane bench workload`: fan-out beside everything else that a site's worker does.

mod traffic;

use crate::load::{FLAT_OUT, Shared};
use crate::plane::{self, Plane};
use crate::report::{Output, Plot};
use crate::seconds;
use crate::site::Site;
use anyhow::{Result, ensure};
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use talkplane_dataplane::{Controller, Count, Monitor};
use traffic::Traffic;

/// Each size of call, and the percentage of all listeners who are in calls of that size.
pub(crate) const SIZES: [(usize, usize); 6] =
    [(4, 10), (8, 25), (16, 25), (40, 20), (150, 12), (1000, 8)];
/// How many packets a listener gets each second.
const PACKET_RATE: f64 = 50.0;
/// How many packets a listener hears before it leaves and joins again, which is five minutes' worth.
const STAY: u64 = 15_000;
/// How many RTCP packets the worker counts in a report: the receiver report, and the canonical name.
const PACKETS_IN_REPORT: f64 = 2.0;
const WARM_UP: Duration = Duration::from_millis(500);
const FRAME_BYTES: usize = 116;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many listen in all. Give more than the worker can carry, since nobody talks faster than in real time
    #[arg(long, default_value_t = 500_000, value_parser = clap::value_parser!(u32).range(1000..=1_000_000))]
    listeners: u32,
    /// How long to measure
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let blocks = blocks(arguments.listeners as usize)?;
    let last = &blocks[blocks.len() - 1];
    plane::check_size(last)?;
    let mut settings = last.settings()?;
    settings.limits_rates = true;
    let shared = Arc::new(Shared::new(FRAME_BYTES));
    let (device, ports) = plane::open_device(&settings, "net_null0")?;
    let ports = ports.into_iter().map(|port| Traffic::new(port, &blocks, &settings, &shared));
    let mut plane = Plane::start(&settings, ports.collect(), Some(device), &blocks)?;
    shared.copies_per_second.store(FLAT_OUT, Relaxed);
    plane.serve(WARM_UP);

    let counts = [Count::Copies, Count::Grants, Count::Reports];
    let (before, mut joins) = (counts.map(|count| plane.count(count)), Joins::new(&blocks, &plane));
    let rate = plane.measure_while(arguments.seconds, |controller| joins.catch_up(controller))?;
    let [copies, grants, reports] =
        [0, 1, 2].map(|at| (plane.count(counts[at]) - before[at]) as f64 / rate.seconds);
    plane.finish();

    let listeners: usize = blocks.iter().map(|block| block.calls * block.listeners).sum();
    let (wrong, checked) = (shared.wrong.load(Relaxed), shared.checked.load(Relaxed));
    let results = json!({
        "drops": rate.drops,
        "wrong_copies": wrong,
        "checked_copies": checked,
        "copies_per_second": copies,
        "listeners_carried": copies / PACKET_RATE,
        "percent_of_real_time": 100.0 * copies / PACKET_RATE / listeners as f64,
        "floor_changes_per_second": grants,
        "reports_per_second": reports / PACKETS_IN_REPORT,
        "joins_per_second": joins.made as f64 / rate.seconds,
        "listeners": listeners,
        "calls": blocks.iter().map(|block| block.calls).sum::<usize>(),
        "frame_bytes": FRAME_BYTES,
        "device": "net_null0",
    });
    let plot = Plot::new("Copies a second", [(format!("{listeners} listeners"), copies)]);
    arguments.output.report("talkplane bench workload", &results, &[plot])?;
    ensure!(
        wrong == 0 && checked > 0,
        "the copies did not pass their check, so the rate means nothing"
    );
    Ok(())
}

/// One block of calls for each of [`SIZES`].
fn blocks(listeners: usize) -> Result<Vec<Site>> {
    let mut block = Site::new(0, 1, 1, 1)?.with_neighbours().with_reports(true);
    let next = |(size, percent): (usize, usize)| {
        block = block.then((listeners * percent).div_ceil(100 * size), 1, size);
        block
    };
    Ok(SIZES.map(next).into())
}

/// Listeners who leave and join again, as often as the voice that has been copied calls for.
struct Joins<'a> {
    blocks: &'a [Site],
    monitor: Monitor,
    copies_at_start: u64,
    made: u64,
    rng: fastrand::Rng,
}

impl<'a> Joins<'a> {
    fn new(blocks: &'a [Site], plane: &Plane) -> Self {
        let (monitor, copies_at_start) = (plane.monitor(), plane.count(Count::Copies));
        Self { blocks, monitor, copies_at_start, made: 0, rng: fastrand::Rng::with_seed(1) }
    }

    fn catch_up(&mut self, controller: &mut Controller) -> Result<()> {
        let copies: u64 = self.monitor.workers().map(|worker| worker.count(Count::Copies)).sum();
        while self.made < (copies - self.copies_at_start) / STAY {
            let leg = self.rng.usize(..self.blocks[self.blocks.len() - 1].end_leg());
            let block = &self.blocks[self.blocks.partition_point(|block| block.end_leg() <= leg)];
            let (call, seat) = block.place_of(leg);
            block.rejoin(call, seat.max(traffic::TALKERS), controller)?;
            self.made += 1;
        }
        Ok(())
    }
}
