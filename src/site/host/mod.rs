//! Whether this machine suits a site. Each finding comes with the command that mends it, now and after a reboot.

#[cfg(feature = "dpdk")]
mod devices;
#[cfg(feature = "dpdk")]
mod rights;
#[cfg(feature = "dpdk")]
mod tuning;

use super::Driver;
use std::path::Path;
use talkplane_dataplane::Settings;

/// The size that media, SIP and browsers' sockets ask for, for each of their buffers.
const SOCKET_BUFFER: usize = 4 << 20;

/// What is amiss, and what to run as root.
pub type Finding = (String, String);

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default().trim().into()
}

#[cfg(feature = "dpdk")]
fn entries(folder: impl AsRef<Path>) -> Vec<String> {
    std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect()
}

/// Reads a list such as `0-3,8`.
fn cores_in(path: impl AsRef<Path>) -> Vec<usize> {
    let range = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    read(path).split(',').filter_map(range).flatten().collect()
}

fn list(cores: &[usize]) -> String {
    cores.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

/// Everything that this machine lacks for the site in `file`.
#[cfg_attr(not(feature = "dpdk"), allow(unused_variables))]
pub(super) fn findings(file: &Path, media: &Settings, driver: &Driver) -> Vec<Finding> {
    let mut findings = Vec::new();
    let cores: Vec<_> = media.cores.iter().chain(&media.mixer_cores).copied().collect();
    let online = cores_in("/sys/devices/system/cpu/online");
    for core in cores.iter().filter(|core| !online.is_empty() && !online.contains(core)) {
        let switch = format!("/sys/devices/system/cpu/cpu{core}/online");
        let remedy = if Path::new(&switch).exists() {
            format!("echo 1 > {switch}")
        } else {
            "lscpu --extended  # and choose from these in media.cores".into()
        };
        findings.push((
            format!("core {core} is not online; those that are: {}", list(&online)),
            remedy,
        ));
    }
    #[cfg(feature = "dpdk")]
    if let Some(eal) = driver.eal().map(talkplane_dataplane::port::dpdk::Arguments::parse) {
        findings.extend(tuning::huge_pages(media, &eal));
        findings.extend(devices::findings(&eal));
        findings.extend(rights::of_unit(file, &eal));
        findings.extend(tuning::cores(media, &eal));
    }
    findings
}

/// What may keep this very process from starting its driver.
#[cfg_attr(not(feature = "dpdk"), allow(unused_variables))]
pub fn obstacles(media: &Settings, driver: &Driver) -> Vec<Finding> {
    #[cfg(feature = "dpdk")]
    if let Some(eal) = driver.eal().map(talkplane_dataplane::port::dpdk::Arguments::parse) {
        let pages = tuning::huge_pages(media, &eal);
        return [devices::findings(&eal), rights::of_process(&eal), pages].concat();
    }
    Vec::new()
}

/// Finds limits under which the kernel would give sockets smaller buffers, without saying so.
pub fn socket_buffers() -> Option<Finding> {
    let limit = |key: &'static str| {
        Some((key, read(format!("/proc/sys/net/core/{key}")).parse::<usize>().ok()?))
    };
    let limits = ["rmem_max", "wmem_max"].into_iter().filter_map(limit);
    let (keys, sizes): (Vec<_>, Vec<usize>) =
        limits.filter(|&(_, size)| size < SOCKET_BUFFER).unzip();
    let what = format!(
        "net.core.{} limits socket buffers to {} kB of the {} kB that a burst of packets needs",
        keys.first()?,
        sizes.first()? / 1024,
        SOCKET_BUFFER / 1024
    );
    let lines: String =
        keys.iter().map(|key| format!("net.core.{key} = {SOCKET_BUFFER}\\n")).collect();
    let file = "/etc/sysctl.d/60-talkplane.conf";
    Some((what, format!("printf '{lines}' >> {file} && sysctl --load {file}")))
}
