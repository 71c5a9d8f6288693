//! The rights that DPDK's devices take, and whether the package's unit or this process has them.

use super::devices::{Access, PCI, access_to};
use super::{Finding, entries, read};
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use talkplane_dataplane::port::dpdk::{Arguments, DeviceArguments};

/// The site file of the package's unit.
const PACKAGED_SITE: &str = "/etc/talkplane/site.toml";
const DROP_INS: &str = "/etc/systemd/system/talkplane.service.d";

/// A capability's name and number.
type Capability = (&'static str, u32);
const NET_ADMIN: Capability = ("CAP_NET_ADMIN", 12);
const NET_RAW: Capability = ("CAP_NET_RAW", 13);
const SYS_ADMIN: Capability = ("CAP_SYS_ADMIN", 21);
const BPF: Capability = ("CAP_BPF", 39);

/// The capabilities that a device takes, and the devices or socket families that a unit must allow for it.
fn needs(
    device: &DeviceArguments,
    access: Access,
) -> (&'static [Capability], &'static [&'static str]) {
    match access {
        Access::Vfio => (&[], &["char-vfio"]),
        Access::Verbs => (&[NET_RAW, NET_ADMIN], &["char-infiniband_verbs"]),
        Access::PacketSocket => (&[NET_RAW], &["AF_PACKET"]),
        Access::XdpSocket if device.xdp_queues() > 1 => {
            (&[NET_RAW, NET_ADMIN, BPF, SYS_ADMIN], &["AF_XDP"])
        }
        Access::XdpSocket => (&[NET_RAW, NET_ADMIN, BPF], &["AF_XDP"]),
    }
}

/// The command that grants a device its rights. The widest is in a file of its own, which few sites need.
fn install_drop_in(device: &DeviceArguments) -> String {
    let more =
        if device.xdp_queues() > 1 { " /usr/share/talkplane/af-xdp-queues.conf" } else { "" };
    format!(
        "install -D -m 644 -t {DROP_INS} /usr/share/talkplane/dpdk.conf{more} && systemctl daemon-reload"
    )
}

/// Finds what the unit's drop-ins do not grant, if `file` is the site that the unit serves.
pub(super) fn of_unit(file: &Path, eal: &Arguments) -> Option<Finding> {
    file.canonicalize().ok().filter(|file| file == Path::new(PACKAGED_SITE))?;
    let files = entries(DROP_INS).into_iter().filter(|name| name.ends_with(".conf"));
    let text = Vec::from_iter(files.map(|name| read(format!("{DROP_INS}/{name}")))).join("\n");
    let is_granted =
        |right: &&str| text.lines().any(|line| !line.starts_with('#') && line.contains(right));
    eal.devices().iter().find_map(|device| {
        let (capabilities, allowances) = needs(device, access_to(device)?);
        let rights = capabilities.iter().map(|own| own.0).chain(allowances.iter().copied());
        let missing = Vec::from_iter(rights.filter(|right| !is_granted(right))).join(", ");
        let what =
            format!("the systemd unit does not grant {missing}, which {} needs", device.name);
        (!missing.is_empty()).then(|| (what, install_drop_in(device)))
    })
}

/// Finds the capabilities that this process lacks, and the device files that it may not open.
pub(super) fn of_process(eal: &Arguments) -> Vec<Finding> {
    let status = read("/proc/self/status");
    let held = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let is_denied = |file: &String| {
        let opened = File::options().read(true).write(true).open(file);
        opened.is_err_and(|error| {
            [ErrorKind::PermissionDenied, ErrorKind::NotFound].contains(&error.kind())
        })
    };
    let lacking = eal.devices().iter().filter_map(|device| {
        let (access, name) = (access_to(device)?, &device.name);
        let lacked =
            needs(device, access).0.iter().filter(|own| held.unwrap_or(0) >> own.1 & 1 == 0);
        let files = device_files(name, access).into_iter().filter(is_denied);
        let missing =
            lacked.map(|own| own.0.into()).chain(files.map(|file| format!("access to {file}")));
        let missing = Vec::from_iter(missing).join(", ");
        let what = format!("this process lacks {missing}, which {name} needs");
        (!missing.is_empty()).then(|| (what, install_drop_in(device)))
    });
    lacking.collect()
}

fn device_files(address: &str, access: Access) -> Vec<String> {
    let link = |name| {
        Some(
            std::fs::read_link(format!("{PCI}/{address}/{name}"))
                .ok()?
                .file_name()?
                .to_str()?
                .to_string(),
        )
    };
    match access {
        Access::Vfio if link("driver").as_deref() == Some("vfio-pci") => {
            Vec::from_iter(link("iommu_group").map(|group| format!("/dev/vfio/{group}")))
        }
        Access::Verbs => {
            let names = entries(format!("{PCI}/{address}/infiniband_verbs"));
            names.iter().map(|name| format!("/dev/infiniband/{name}")).collect()
        }
        _ => Vec::new(),
    }
}
