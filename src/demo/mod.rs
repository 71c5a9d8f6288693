//! `talkplane demo`: two real servers and their clients, with a check of what each one heard.

mod capture;
mod network;
mod relay;
mod scenes;
mod server;
mod stage;
mod traffic;

use anyhow::{Context, Result};
use network::Network;
use relay::Relay;
use server::Agencies;
use stage::Stage;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// Leave the servers running afterwards, with made-up crews to hear and talk to in a browser, until Ctrl-C
    #[arg(long)]
    stay: bool,
    /// Use kernel sockets on loopback, even where DPDK would work
    #[arg(long)]
    sockets: bool,
    /// Where to put the recordings and the site files [default: a new temporary folder]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let folder = match &arguments.out {
        Some(folder) => std::fs::create_dir_all(folder).and_then(|()| folder.canonicalize()),
        None => tempfile::Builder::new()
            .prefix("talkplane-demo-")
            .tempdir()
            .map(tempfile::TempDir::keep),
    };
    let folder = folder.context("cannot make a folder for the recordings")?;
    let mut relay = arguments.stay.then(Relay::listen).transpose()?;
    // A process can enter a user namespace only while it has one thread.
    let network = Network::enter(arguments.sockets)?;
    println!("{network}");
    let mut tables = traffic::tables();
    if let Some(relay) = &mut relay {
        tables += &relay.gateway_table(matches!(network, Network::Dpdk));
        tables += "[recording]\nfolder = \"recordings\"\nmax_gigabytes = 0.1\n";
    }

    crate::block_on(async {
        let mut stop = std::pin::pin!(crate::stop_signal()?);
        let servers = Agencies::start(&network, &folder, &tables).await?;
        let mut stage = Stage::new(&folder);
        let outcome = tokio::select! {
            outcome = scenes::play(&mut stage, &servers) => outcome,
            () = &mut stop => Err(anyhow::anyhow!("interrupted")),
        };
        if outcome.is_ok() {
            println!(
                "\nEvery listener heard what it should. The recordings are in {}",
                folder.display()
            );
        }
        if let Some(relay) = relay.filter(|_| outcome.is_ok()) {
            let _radios = traffic::start(&servers.fire, &mut stage).await?;
            servers.explain(&network, relay.console_address()?)?;
            tokio::select! {
                Err(error) = relay.run(servers.api) => return Err(error),
                () = stop => {}
            }
        }
        outcome.and(servers.stop().await)
    })
}
