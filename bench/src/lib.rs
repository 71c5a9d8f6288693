//! The benchmarks behind `talkplane bench`. Each drives the very engine that `talkplane serve` runs.

mod calls;
mod compare;
mod diff;
mod drill;
mod fanout;
mod feed;
mod floor;
mod http;
#[cfg(feature = "dpdk")]
mod link;
mod load;
mod machine;
mod mix;
mod operations;
mod plane;
mod recording;
mod report;
#[doc(hidden)]
pub mod rig;
mod site;
mod veth;
#[cfg(feature = "dpdk")]
mod workload;

/// The start of the command that makes a key and its certificate.
const NEW_CERTIFICATE: &str =
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";

/// A benchmark, with its arguments.
#[derive(clap::Subcommand)]
#[non_exhaustive]
pub enum Command {
    /// How many copies of voice a worker makes each second
    Fanout(fanout::Arguments),
    /// How many listeners a worker carries in calls of mixed sizes, with reports, floor changes and joins
    #[cfg(feature = "dpdk")]
    Workload(workload::Arguments),
    /// How long a Floor Request or a voice packet takes to pass through a loaded worker
    Floor(floor::Arguments),
    /// How many calls a core mixes, and how much delay mixing adds
    Mix(mix::Arguments),
    /// How quickly calls are set up over SIP, and the times of TS 22.179
    Calls(calls::Arguments),
    /// What a server with default settings spends on copies, and how soon it grants the floor, as clients see it
    Outside(calls::outside::Arguments),
    /// Whether voice and emergency calls pass floods, abusive senders, large groups and too much voice
    Overload(calls::overload::Arguments),
    /// How fast handsets sign in and get new keys, and what emergency calls suffer meanwhile
    Handsets(calls::handsets::Arguments),
    /// How many browsers a core serves, and how soon a page in Chromium has the floor and is heard
    Browsers(calls::browsers::Arguments),
    /// How long sound takes from one live client's microphone to another's speaker. It takes pulseaudio
    Live(calls::live::Arguments),
    /// How long a fleet's import takes, and what scraping and an open console cost fan-out
    Operations(operations::Arguments),
    /// What recording costs fan-out and the disk, how long a search takes, and what an export needs
    Recording(recording::Arguments),
    /// What a cluster's calls suffer when its nodes are killed, paused and cut off, in private networks
    Cluster(drill::Arguments),
    /// What a single server's calls suffer when it is killed and when it is restarted, in a private network
    Restart(drill::single::Arguments),
    /// Serve made-up calls on a DPDK device, for `bench generate` to load
    #[cfg(feature = "dpdk")]
    Target(link::TargetArguments),
    /// Search for the highest loss-free rate of `bench target` at the far end of a link
    #[cfg(feature = "dpdk")]
    Generate(link::GenerateArguments),
    /// Run the benchmarks in turn with dpdk-testpmd, libipsec-mb, rtpengine and SIPp, in a private network
    Compare(compare::Arguments),
    /// Say whether two saved runs of a benchmark differ by more than their noise
    Diff(diff::Arguments),
}

impl Command {
    /// Runs the benchmark, and prints its report.
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Fanout(arguments) => fanout::run(&arguments),
            #[cfg(feature = "dpdk")]
            Self::Workload(arguments) => workload::run(&arguments),
            Self::Floor(arguments) => floor::run(&arguments),
            Self::Mix(arguments) => mix::run(&arguments),
            Self::Calls(arguments) => calls::run(&arguments),
            Self::Outside(arguments) => calls::outside::run(&arguments),
            Self::Overload(arguments) => calls::overload::run(&arguments),
            Self::Handsets(arguments) => calls::handsets::run(&arguments),
            Self::Browsers(arguments) => calls::browsers::run(&arguments),
            Self::Live(arguments) => calls::live::run(&arguments),
            Self::Operations(arguments) => operations::run(&arguments),
            Self::Recording(arguments) => recording::run(&arguments),
            #[cfg(feature = "dpdk")]
            Self::Target(arguments) => link::serve(&arguments),
            #[cfg(feature = "dpdk")]
            Self::Generate(arguments) => link::generate(&arguments),
            Self::Cluster(arguments) => drill::run(&arguments),
            Self::Restart(arguments) => drill::single::run(&arguments),
            Self::Compare(arguments) => compare::run(&arguments),
            Self::Diff(arguments) => diff::run(&arguments),
        }
    }
}

fn block_on<T>(future: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(future)
}

/// Reads `--seconds`.
fn seconds(text: &str) -> Result<std::time::Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(std::time::Duration::from_secs_f64).ok_or("write a number from 0.01 to 86400")
}

fn percentile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get((samples.len() as f64 * share) as usize).copied().unwrap_or(0.0)
}
