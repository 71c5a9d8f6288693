//! The `talkplane` command.

mod client;
mod demo;
mod serve;
mod site;

use clap::{Args, Parser, Subcommand};
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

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
    /// Run the server until SIGTERM or SIGINT
    Serve(SiteFile),
    /// Check a site file without starting anything
    Check(SiteFile),
    /// Print the SDP file with which a player listens to a multicast group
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
}

#[derive(Args)]
struct SiteFile {
    /// The site file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let level = if matches!(command, Command::Serve(_)) { "info" } else { "warn" };
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_env("TALKPLANE_LOG").unwrap_or_else(|_| level.into()))
        .with_target(false)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
    let outcome = match command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Serve(site) => serve::run(&site.config),
        Command::Check(site) => site::check(&site.config),
        Command::Sdp { site, group } => site::print_sdp(&site.config, &group),
        Command::Client(arguments) => client::run(arguments),
        Command::Bench(command) => command.run(),
    };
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
