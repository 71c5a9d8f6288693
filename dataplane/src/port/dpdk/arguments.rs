//! DPDK's command line: the devices that it names, and what is added to it.

use super::kernel;

/// The flags that say where DPDK keeps its memory. Without any, it is told to keep no files.
const MEMORY_FLAGS: [&str; 7] = [
    "--no-huge",
    "--huge-",
    "--in-memory",
    "--file-prefix",
    "--no-shconf",
    "--legacy-mem",
    "--proc-type",
];
/// The flags that choose DPDK's own cores.
const CORE_FLAGS: [&str; 4] = ["-l", "-c", "--lcores", "--coremask"];
/// What names a bond's member, from DPDK 23.11 on and before.
const MEMBER_KEYS: [&str; 2] = ["member", "slave"];

/// DPDK's arguments, with the devices set apart.
#[derive(Clone, Debug, Default)]
pub struct Arguments {
    devices: Vec<DeviceArguments>,
    /// The value of `-l`.
    core_list: Option<String>,
    others: Vec<String>,
}

/// One device that `-a` allows or `--vdev` makes.
#[derive(Clone, Debug)]
pub struct DeviceArguments {
    /// Its PCI address with the domain, or its virtual name.
    pub name: String,
    /// Whether it is virtual.
    pub is_virtual: bool,
    options: Vec<String>,
}

/// A device's name as DPDK gives it, in which a PCI address has its domain.
pub(super) fn full_name(name: &str) -> String {
    match name.matches(':').count() {
        1 => format!("0000:{}", name.to_lowercase()),
        2 => name.to_lowercase(),
        _ => name.into(),
    }
}

/// Takes the value of a flag that `word` begins, in any of the forms that `getopt_long` reads.
fn value_of<'a>(
    word: &'a str,
    flags: &[&str],
    rest: &mut impl Iterator<Item = &'a String>,
) -> Option<&'a str> {
    flags.iter().find_map(|flag| match word.strip_prefix(flag)? {
        "" => rest.next().map(String::as_str),
        joined if flag.starts_with("--") => joined.strip_prefix('='),
        joined => Some(joined),
    })
}

impl Arguments {
    /// Reads DPDK's arguments. What it does not know is left for DPDK to judge.
    pub fn parse(words: &[String]) -> Self {
        let (mut parsed, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            if let Some(device) = value_of(word, &["--allow", "-a"], &mut words) {
                parsed.devices.push(DeviceArguments::parse(device, false));
            } else if let Some(device) = value_of(word, &["--vdev"], &mut words) {
                parsed.devices.push(DeviceArguments::parse(device, true));
            } else if let Some(cores) = value_of(word, &["-l"], &mut words) {
                parsed.core_list = Some(cores.into());
            } else {
                parsed.others.push(word.clone());
            }
        }
        parsed
    }

    /// The devices that are named.
    pub fn devices(&self) -> &[DeviceArguments] {
        &self.devices
    }

    /// The device of a name, which may be a PCI address without its domain.
    pub fn device(&self, name: &str) -> Option<&DeviceArguments> {
        self.devices.iter().find(|device| device.name == full_name(name))
    }

    /// Why DPDK cannot have each of the `wanted` devices, on any machine. `None` stands for its only one.
    pub fn contradiction<'a>(
        &self,
        wanted: impl Iterator<Item = Option<&'a str>>,
    ) -> Option<String> {
        let nic = self.devices.iter().find(|device| !device.is_virtual);
        if let Some(nic) = nic.filter(|_| self.has("--no-pci")) {
            return Some(format!("--no-pci hides {} from DPDK", nic.name));
        } else if nic.is_none() && !self.has("--no-pci") {
            // DPDK then takes every NIC that it finds.
            return None;
        }
        let mut members = Vec::new();
        for bond in self.devices.iter().filter(|device| device.is_bond()) {
            if !bond.members().iter().any(|member| self.device(member).is_some()) {
                return Some(format!("{} has no member= that -a or --vdev names", bond.name));
            }
            members.extend(bond.members());
        }
        let names = self.devices.iter().map(|device| device.name.as_str());
        let free = Vec::from_iter(names.filter(|name| !members.iter().any(|own| own == name)));
        let fault = |name: Option<&str>| match (name, free.len()) {
            (_, 0) => Some("it names no device; add -a or --vdev".into()),
            (None, 2..) => {
                Some(format!("it names {}; choose one with media.device", free.join(", ")))
            }
            (Some(name), _) if !free.contains(&&*full_name(name)) => {
                Some(format!("it does not offer {name}, only {}", free.join(", ")))
            }
            _ => None,
        };
        wanted.into_iter().find_map(fault)
    }

    /// Whether an argument other than a device begins with `flag`.
    pub fn has(&self, flag: &str) -> bool {
        self.others.iter().any(|word| word.starts_with(flag))
    }

    /// Removes `-l`, and returns its value.
    pub fn take_core_list(&mut self) -> Option<String> {
        self.core_list.take()
    }

    /// Whether DPDK's own cores are chosen. Workers are not DPDK's threads, so that does not move them.
    pub fn chooses_cores(&self) -> bool {
        self.core_list.is_some() || CORE_FLAGS.iter().any(|flag| self.has(flag))
    }

    /// What DPDK is started with. It gets one core, and so starts no thread for the others. Bonds are made later.
    pub(super) fn for_eal(&self, core: usize) -> Vec<String> {
        let defaults = [
            (!self.chooses_cores()).then(|| format!("--lcores=0@{core}")),
            (!self.has("--log-level")).then(|| "--log-level=*:warning".into()),
            (!MEMORY_FLAGS.iter().any(|flag| self.has(flag))).then(|| "--in-memory".into()),
            self.core_list.as_ref().map(|cores| format!("-l{cores}")),
        ];
        let devices = self.devices.iter().filter(|device| !device.is_bond());
        let defaults = defaults.into_iter().flatten();
        defaults.chain(devices.map(DeviceArguments::for_eal)).chain(self.others.clone()).collect()
    }
}

impl DeviceArguments {
    fn parse(text: &str, is_virtual: bool) -> Self {
        let mut parts = text.split(',').map(String::from);
        let name = full_name(&parts.next().unwrap_or_default());
        Self { name, is_virtual, options: parts.collect() }
    }

    /// The value of one of its options.
    pub fn option(&self, key: &str) -> Option<&str> {
        self.options.iter().find_map(|option| option.strip_prefix(key)?.strip_prefix('='))
    }

    /// Whether it is a bond.
    pub fn is_bond(&self) -> bool {
        self.name.starts_with("net_bonding") || self.name.starts_with("eth_bond")
    }

    pub(super) fn is_af_xdp(&self) -> bool {
        self.name.starts_with("net_af_xdp")
    }

    /// The names of a bond's members.
    pub fn members(&self) -> Vec<String> {
        let options = self.options.iter().filter_map(|option| option.split_once('='));
        options
            .filter(|(key, _)| MEMBER_KEYS.contains(key))
            .map(|(_, name)| full_name(name))
            .collect()
    }

    /// A bond's other options. LACP hashes ports too by default, since most frames go to one router.
    pub(super) fn bond_options(&self) -> Vec<String> {
        let options = self.options.iter().filter_map(|option| match option.split_once('=') {
            Some((key, _)) if MEMBER_KEYS.contains(&key) => None,
            Some(("primary", name)) => Some(format!("primary={}", full_name(name))),
            _ => Some(option.clone()),
        });
        let needs_policy = self.option("mode") == Some("4") && self.option("xmit_policy").is_none();
        options.chain(needs_policy.then(|| "xmit_policy=l34".into())).collect()
    }

    /// How many of its interface's queues the device reads by AF_XDP, which is none for any other kind.
    pub fn xdp_queues(&self) -> u32 {
        let Some(interface) = self.option("iface").filter(|_| self.name.contains("af_xdp")) else {
            return 0;
        };
        match (self.option("queue_count"), self.option("start_queue")) {
            (Some(count), _) => count.parse().unwrap_or(1),
            (None, Some(_)) => 1,
            (None, None) => kernel::channels(interface).map_or(1, |(_, combined)| combined.max(1)),
        }
    }

    /// The device's argument. AF_XDP is told to read all of its interface's queues, and not only the first.
    fn for_eal(&self) -> String {
        let mut parts = [std::slice::from_ref(&self.name), &self.options].concat();
        let is_chosen = self.option("queue_count").or(self.option("start_queue")).is_some();
        if let Some(interface) = self.option("iface").filter(|_| self.is_af_xdp() && !is_chosen)
            && let Some((_, queues @ 2..)) = kernel::channels(interface)
        {
            parts.push(format!("queue_count={queues}"));
        }
        if let Some((what, remedy)) = kernel::unread_queues(self) {
            tracing::warn!("{what}; run `{remedy}`");
        }
        format!("--{}={}", if self.is_virtual { "vdev" } else { "allow" }, parts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_are_found_in_every_form_and_bonds_are_kept_for_later() {
        let line = "-a 3B:00.0,x=1 -a0000:3b:00.1 --vdev net_bonding0,mode=4,slave=3b:00.0,member=3b:00.1 -l 2 -m 9";
        let arguments = Arguments::parse(&Vec::from_iter(line.split(' ').map(String::from)));
        assert_eq!(
            arguments.for_eal(0).join(" "),
            "--log-level=*:warning --in-memory -l2 --allow=0000:3b:00.0,x=1 --allow=0000:3b:00.1 -m 9"
        );
        let bond = arguments.device("net_bonding0").unwrap();
        assert_eq!(bond.members(), ["0000:3b:00.0", "0000:3b:00.1"]);
        assert_eq!(bond.bond_options(), ["mode=4", "xmit_policy=l34"]);
    }

    #[test]
    fn arguments_that_can_give_no_wanted_device_are_named() {
        let bond = "-a 3b:00.0 -a 3b:00.1 --vdev=net_bonding0,member=3b:00.0,member=3b:00.1";
        for (line, wanted, expected) in [
            ("--no-huge", Some("3b:00.0"), None),
            (bond, None, None),
            (bond, Some("3b:00.0"), Some("does not offer 3b:00.0, only net_bonding0")),
            ("-a 3b:00.0 -a 3b:00.1", Some("3B:00.1"), None),
            ("-a 3b:00.0 -a 3b:00.1", None, Some("choose one")),
            ("--no-pci", None, Some("names no device")),
            ("--no-pci -a 3b:00.0", None, Some("hides 0000:3b:00.0")),
            ("--no-pci --vdev=net_bonding0,mode=1", None, Some("has no member=")),
        ] {
            let arguments = Arguments::parse(&Vec::from_iter(line.split(' ').map(String::from)));
            let found = arguments.contradiction([wanted].into_iter());
            assert_eq!(found.is_some(), expected.is_some(), "{line}: {found:?}");
            assert!(found.unwrap_or_default().contains(expected.unwrap_or_default()), "{line}");
        }
    }
}
