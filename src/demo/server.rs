//! The demo's server: `talkplane serve` as a child process, with a site file of its own.

use super::Network;
use super::scenes::CAST;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::process::{Child, Command};

const MEDIA_PORTS: u16 = 100;

pub struct Server {
    pub sip: SocketAddr,
    api: SocketAddr,
    process: Child,
    folder: PathBuf,
}

impl Server {
    pub async fn start(network: &Network, folder: &Path) -> Result<Self> {
        // The usual ports where they are free, since another server may be running.
        let host = Ipv4Addr::from(network.host());
        let sip =
            UdpSocket::bind((host, 5060)).or_else(|_| UdpSocket::bind((host, 0)))?.local_addr()?;
        let api = TcpListener::bind((host, 8080))
            .or_else(|_| TcpListener::bind((host, 0)))?
            .local_addr()?;
        let is_free = |&first: &u16| {
            (first..first + MEDIA_PORTS).all(|port| UdpSocket::bind((host, port)).is_ok())
        };
        let first_port = (20_000..32_000)
            .step_by(MEDIA_PORTS.into())
            .find(is_free)
            .context("there are no free media ports")?;

        let site = include_str!("site.toml")
            .replace("{sip}", &sip.to_string())
            .replace("{api}", &api.to_string())
            .replace("{media}", network.media())
            .replace("{ports}", &format!("{first_port}-{}", first_port + MEDIA_PORTS - 1))
            .replace(
                "{everyone}",
                &format!("{:?}", CAST.map(|name| format!("sip:{name}@example.org"))),
            );
        let (site_file, log_file) = (folder.join("site.toml"), folder.join("server.log"));
        std::fs::write(&site_file, site)
            .with_context(|| format!("cannot write {}", site_file.display()))?;
        let log = std::fs::File::create(&log_file)?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("serve")
            .arg("--config")
            .arg(site_file)
            .env("TALKPLANE_LOG", "info")
            .env("RUNTIME_DIRECTORY", folder);
        let mut process =
            command.stdout(log.try_clone()?).stderr(log).kill_on_drop(true).spawn()?;

        for _ in 0..600 {
            let log = std::fs::read_to_string(&log_file)?;
            ensure!(process.try_wait()?.is_none(), "the server did not start:\n{log}");
            if log.contains(" ready sip=") {
                return Ok(Self { sip, api, process, folder: folder.into() });
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bail!("the server did not start within 30 s; see {}", log_file.display())
    }

    /// Says how to use the server that has been left running.
    pub fn explain(&self, network: &Network) -> Result<()> {
        let enter = match network {
            Network::Dpdk
                if std::fs::read_to_string("/proc/self/uid_map")?.trim_end().ends_with(" 1") =>
            {
                format!("nsenter -t {} -U -n --preserve-credentials ", std::process::id())
            }
            Network::Dpdk => format!("nsenter -t {} -n ", std::process::id()),
            Network::Sockets(_) => String::new(),
        };
        let client = format!(
            "{enter}{} client --server {} --password demo",
            std::env::current_exe()?.display(),
            self.sip
        );
        println!(
            "\nThe server stays up until Ctrl-C. Its site file and log are beside the recordings. Try:"
        );
        println!("  {client} --user sip:ladder2@example.org --answer --record heard.wav");
        println!(
            "  {client} --user sip:engine1@example.org --call sip:fire@example.org --speak {}",
            self.folder.join("said-1.wav").display()
        );
        println!("  {enter}curl http://{}/metrics", self.api);
        Ok(())
    }

    pub async fn stop(mut self) -> Result<()> {
        if let Some(id) = self.process.id() {
            kill(Pid::from_raw(id as i32), Signal::SIGTERM)?;
        }
        let status = self.process.wait().await?;
        ensure!(
            status.success(),
            "the server ended with {status}; see {}",
            self.folder.join("server.log").display()
        );
        Ok(())
    }
}
