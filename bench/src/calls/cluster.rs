//! The rest of a small cluster on loopback: one member of etcd, and what its nodes need to join.

use crate::machine::Child;
use anyhow::{Context, Result, ensure};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use tempfile::TempDir;

const ETCD_TIMEOUT: Duration = Duration::from_secs(20);

/// A running etcd, with a certificate that serves every node.
pub(super) struct Cluster {
    etcd: SocketAddr,
    _process: Child,
    folder: TempDir,
}

/// An address on loopback whose TCP port is free.
pub(super) fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

impl Cluster {
    pub(super) fn start() -> Result<Self> {
        let (folder, etcd, peer) = (tempfile::tempdir()?, free_address()?, free_address()?);
        let command = |line: &str| {
            let mut words = line.split_whitespace();
            let mut command = Command::new(words.next().unwrap_or_default());
            command.args(words).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
            command
        };
        let new = crate::NEW_CERTIFICATE;
        for line in [
            format!("{new} -subj /CN=bench -keyout ca.key -out ca.pem"),
            format!(
                "{new} -subj /CN=node -keyout node.key -out node.pem -CA ca.pem -CAkey ca.key
                 -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:cluster.example.org"
            ),
        ] {
            let status = command(&line).status().context("--cluster needs openssl")?;
            ensure!(status.success(), "openssl made no certificate");
        }
        let line = format!(
            "etcd --listen-client-urls http://{etcd} --advertise-client-urls http://{etcd} --listen-peer-urls http://{peer}
             --initial-advertise-peer-urls http://{peer} --initial-cluster default=http://{peer}"
        );
        let process = Child(command(&line).spawn().context("--cluster needs etcd")?);
        let start = Instant::now();
        while TcpStream::connect(etcd).is_err() {
            ensure!(start.elapsed() < ETCD_TIMEOUT, "etcd did not start");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(Self { etcd, _process: process, folder })
    }

    /// The `[cluster]` table of a control node.
    pub(super) fn table(&self, node: &str) -> Result<String> {
        let (folder, etcd, listen) = (self.folder.path().display(), self.etcd, free_address()?);
        Ok(format!(
            "[cluster]\nnode = '{node}'\nlisten = '{listen}'\ncertificate = '{folder}/node.pem'\nkey = '{folder}/node.key'\n\
             authorities = '{folder}/ca.pem'\netcd.endpoints = ['http://{etcd}']"
        ))
    }
}
