//! The `talkplane` command.

mod client;
mod ctl;
mod demo;
mod key_server;
mod log;
mod restart;
mod sdp;
mod serve;
mod site;
mod verify;

use anyhow::Context;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use tokio::signal::unix::{SignalKind, signal};

/// A 3GPP MCPTT server whose voice and floor control run on DPDK.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a server and several clients, and show their calls
    Demo(demo::Arguments),
    /// Run the server until SIGTERM or SIGINT. SIGHUP reloads the site file, and SIGUSR1 drains and stops
    Serve {
        #[command(flatten)]
        site: SiteFile,
        /// How to write the log
        #[arg(long, default_value = "text", env = "TALKPLANE_LOG_FORMAT")]
        log_format: LogFormat,
    },
    /// Run the KMS and the group keys apart from the server, so that it never has them
    KeyServer {
        /// The key server's own file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// How to write the log
        #[arg(long, default_value = "text", env = "TALKPLANE_LOG_FORMAT")]
        log_format: LogFormat,
    },
    /// Check a site file, and whether this machine suits it, without starting anything
    Check {
        #[command(flatten)]
        site: SiteFile,
        /// The file is for another machine, so do not look at this one's addresses, cores and devices
        #[arg(long)]
        elsewhere: bool,
    },
    /// Copy a single server's database into a new cluster's etcd, while neither runs
    Migrate {
        #[command(flatten)]
        site: SiteFile,
        /// The database, or a backup of it. It is left as it is
        #[arg(long, value_name = "FILE")]
        from: PathBuf,
    },
    /// Watch and change a running server
    Ctl(ctl::Arguments),
    /// Check that a folder of recordings is as it was written
    VerifyRecordings(verify::Arguments),
    /// Print the SDP file with which a player listens to a multicast group, as the running server has it
    Sdp {
        #[command(flatten)]
        site: SiteFile,
        /// The group's ID
        #[arg(long, value_name = "ID")]
        group: String,
    },
    /// Take part in a call as an MCPTT client
    Client(client::Arguments),
    /// Measure the server
    #[command(subcommand)]
    Bench(talkplane_bench::Command),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    /// One object on each line
    Json,
}

#[derive(Args)]
struct SiteFile {
    /// The site file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    match &command {
        Command::Serve { log_format, .. } | Command::KeyServer { log_format, .. } => {
            log::start("info", matches!(log_format, LogFormat::Json))
        }
        _ => log::start("warn", false),
    }
    let outcome = match command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Ctl(arguments) => ctl::run(arguments),
        Command::Serve { site, .. } => serve::run(&site.config),
        Command::KeyServer { config, .. } => key_server::run(&config),
        Command::Check { site, elsewhere } => site::check(&site.config, elsewhere),
        Command::Migrate { site, from } => site::migrate(&site.config, &from),
        Command::Sdp { site, group } => sdp::run(&site.config, &group),
        Command::VerifyRecordings(arguments) => verify::run(&arguments),
        Command::Client(arguments) => client::run(arguments),
        Command::Bench(command) => command.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "talkplane", &mut script);
            std::io::stdout().write_all(&script).context("cannot write the completions")
        }
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .with_context(|| format!("cannot write to {}", folder.display())),
    };
    log::finish();
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Runs a future on this thread.
fn block_on<T>(future: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(future)
}

/// Catches SIGTERM and SIGINT from now on, and completes on the first.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
