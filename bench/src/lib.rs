//! The benchmarks behind `talkplane bench`. Each drives the very engine that `talkplane serve` runs.

#[cfg(feature = "dpdk")]
mod fanout;
mod mix;
mod report;
mod site;

/// A benchmark, with its arguments.
#[derive(clap::Subcommand)]
#[non_exhaustive]
pub enum Command {
    /// How many copies of voice a worker makes each second
    #[cfg(feature = "dpdk")]
    Fanout(fanout::Arguments),
    /// How many calls a core mixes, and how much delay mixing adds
    Mix(mix::Arguments),
}

impl Command {
    /// Runs it, and prints its report.
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            #[cfg(feature = "dpdk")]
            Self::Fanout(arguments) => fanout::run(&arguments),
            Self::Mix(arguments) => mix::run(&arguments),
        }
    }
}
