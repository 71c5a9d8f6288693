//! The baselines: Debian's dpdk-testpmd, libipsec-mb, rtpengine and SIPp.

use crate::site::{SERVER, Site};
use crate::{calls, feed, machine};
use anyhow::{Context, Result, ensure};
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;
use talkplane_dataplane::usable_cores;

const CONTROL: &str = "127.0.0.1:2223";

fn start(command: &str, stdout: Stdio) -> Result<machine::Child> {
    let mut words = command.split_whitespace();
    let program = words.next().unwrap_or_default();
    let child = Command::new(program)
        .args(words)
        .stdin(Stdio::null())
        .stdout(stdout)
        .stderr(Stdio::null())
        .spawn();
    Ok(machine::Child(
        child.with_context(|| format!("cannot run {program}; scripts/compare installs it"))?,
    ))
}

/// DPDK's arguments for a virtual device, without huge pages.
fn eal_for(device: &str) -> String {
    format!("--no-huge -m 256 --no-pci --no-shconf --no-telemetry --vdev {device}")
}

/// DPDK's arguments for the two ends of a memif. The first must start first.
pub(super) fn memif_ends() -> [String; 2] {
    let socket = fastrand::u32(..);
    ["server", "client"].map(|role| {
        eal_for(&format!("net_memif0,role={role},socket-abstract=yes,socket=bench{socket}"))
    })
}

/// A testpmd that forwards on one core, and the lines that it prints.
fn start_testpmd(
    eal: &str,
    mode: &str,
    core: usize,
    length: Duration,
) -> Result<(machine::Child, impl Iterator<Item = String> + use<>)> {
    let command = format!(
        "stdbuf -oL dpdk-testpmd --lcores 0@{},1@{core} {eal} -- \
         --forward-mode={mode} --txpkts=116 --total-num-mbufs=8192 --stats-period {}",
        usable_cores()[0],
        length.as_secs().max(1),
    );
    let mut peer = start(&command, Stdio::piped())?;
    let output = BufReader::new(peer.0.stdout.take().context("testpmd has no output")?);
    Ok((peer, output.lines().map_while(Result::ok)))
}

/// The rate after `label` in testpmd's second report. Its first covers no time.
fn reported_rate(lines: impl Iterator<Item = String>, label: &str) -> Result<f64> {
    let mut rates =
        lines.filter_map(|line| line.split_once(label)?.1.split_whitespace().next()?.parse().ok());
    rates.nth(1).context("dpdk-testpmd reported no rate; scripts/compare installs it")
}

/// Frames a second that testpmd makes from nothing, on the core that our worker gets.
pub(super) fn testpmd(length: Duration) -> Result<f64> {
    let core = usable_cores().pop().unwrap_or_default();
    let (_peer, lines) = start_testpmd(&eal_for("net_null0"), "txonly", core, length)?;
    reported_rate(lines, "Tx-pps:")
}

/// Frames a second that it delivers over memif to another testpmd, on the core that our generator gets.
pub(super) fn testpmd_over_memif(length: Duration) -> Result<f64> {
    let (cores, [server, client]) = (usable_cores(), memif_ends());
    let (_sender, mut said) = start_testpmd(&server, "txonly", cores[cores.len() - 1], length)?;
    said.find(|line| line.contains("Tx-pps:")).context("dpdk-testpmd did not start")?;
    let (_receiver, lines) = start_testpmd(&client, "rxonly", cores[0], length)?;
    reported_rate(lines, "Rx-pps:")
}

/// Packets a second that libipsec-mb encrypts under 100,000 keys, on the core that our worker gets.
///
/// The loop is a program of its own, so that talkplane needs no such library.
pub(super) fn ipsec_mb(length: Duration) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    let (source, program) = (folder.path().join("ipsec_mb.c"), folder.path().join("ipsec_mb"));
    std::fs::write(&source, include_str!("ipsec_mb.c"))?;
    let built =
        Command::new("cc").args(["-O2", "-o"]).args([&program, &source]).arg("-lIPSec_MB").status();
    ensure!(
        built.is_ok_and(|status| status.success()),
        "cannot compile a program with libipsec-mb; scripts/compare installs it"
    );
    let core = usable_cores().pop().unwrap_or_default().to_string();
    let seconds = length.as_secs_f64().to_string();
    let output = Command::new("taskset").args(["-c", &core]).arg(program).arg(seconds).output()?;
    ensure!(output.status.success(), "the libipsec-mb loop failed");
    Ok(String::from_utf8_lossy(&output.stdout).trim().parse()?)
}

/// Legs a second that SIPp's own answering scenario takes from the load of `bench calls`.
pub(super) fn sipp(length: Duration) -> Result<f64> {
    let _peer = start(
        &format!("taskset -c {} sipp -sn uas -i 127.0.0.1 -p 5070 -nostdin", usable_cores()[0]),
        Stdio::null(),
    )?;
    sleep(Duration::from_millis(500));
    calls::legs_per_second_of("127.0.0.1:5070".parse()?, length)
}

/// Copies for each second of rtpengine's processor time, under the load of `bench outside`.
pub(super) fn rtpengine(length: Duration) -> Result<f64> {
    machine::allow_many_files()?;
    let command = format!(
        "rtpengine --config-file=none --foreground --log-stderr --log-level=3 --table=-1 --num-threads=1 --interface={SERVER} --listen-ng={CONTROL}"
    );
    let peer = start(&command, Stdio::null())?;
    let control = UdpSocket::bind("127.0.0.1:0")?;
    control.set_read_timeout(Some(Duration::from_millis(200)))?;
    (0..100)
        .find_map(|_| ask(&control, &[("command", "ping")]).ok())
        .context("rtpengine does not answer")?;
    control.set_read_timeout(Some(Duration::from_secs(5)))?;

    let site = Site::new(feed::CALLS, 1, feed::LISTENERS, 1)?;
    let publishers = (0..site.calls).map(|call| publish(&control, &site, call));
    let publishers = publishers.collect::<Result<Vec<_>>>()?;
    let say = |call: usize, index: u32| {
        // It forwards this length only as PCMA.
        let (sequence, timestamp) = ((index as u16).to_be_bytes(), (62 * index).to_be_bytes());
        let packet = [&[0x80, 8][..], &sequence, &timestamp, &[1; 4], &feed::PAYLOAD].concat();
        Ok(publishers[call].send(&packet).map(drop)?)
    };
    Ok(feed::measure(peer.0.id(), length, say)?.copies_per_cpu_second)
}

/// Sets one of the site's calls up in rtpengine, and returns its publisher's socket.
fn publish(control: &UdpSocket, site: &Site, call: usize) -> Result<UdpSocket> {
    let (publisher, id) = (UdpSocket::bind((SERVER, 0))?, format!("bench{call}"));
    let command = |name: &str, more: &[(&str, &str)]| {
        let common = [("command", name), ("call-id", &id), ("from-tag", "publisher")];
        ask(control, &[&common, more].concat())
    };
    let answer = command("publish", &[("sdp", &description(publisher.local_addr()?, "sendonly"))])?;
    let port: u16 = answer
        .split_once("m=audio ")
        .and_then(|(_, rest)| rest.split(' ').next()?.parse().ok())
        .context("rtpengine gave no port")?;
    publisher.connect((SERVER, port))?;
    for seat in 1..=site.listeners {
        let (tag, sdp) =
            (seat.to_string(), description(site.client(site.leg(call, seat)), "recvonly"));
        command("subscribe request", &[("to-tag", &tag)])?;
        command("subscribe answer", &[("to-tag", &tag), ("sdp", &sdp)])?;
    }
    Ok(publisher)
}

fn description(address: SocketAddr, direction: &str) -> String {
    let (host, port) = (address.ip(), address.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\nm=audio {port} RTP/AVP 8\r\na={direction}\r\n"
    )
}

/// One request of rtpengine's control protocol: a cookie, and a bencoded dictionary.
fn ask(control: &UdpSocket, entries: &[(&str, &str)]) -> Result<String> {
    let dictionary: String = entries
        .iter()
        .flat_map(|&(key, value)| [key, value])
        .map(|text| format!("{}:{text}", text.len()))
        .collect();
    let (cookie, mut buffer) = (format!("{} ", fastrand::u64(..)), [0; 4096]);
    control.send_to(format!("{cookie}d{dictionary}e").as_bytes(), CONTROL)?;
    loop {
        let len = control.recv(&mut buffer)?;
        let reply = String::from_utf8_lossy(&buffer[..len]);
        if reply.starts_with(&cookie) {
            ensure!(!reply.contains("6:result5:error"), "rtpengine refused: {reply}");
            return Ok(reply.into());
        }
    }
}
