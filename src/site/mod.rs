//! The site file: reading it, and turning it into the two planes' settings.

mod addresses;
mod cluster;
mod gateway;
pub mod host;
mod media;
mod operators;
mod pieces;
mod recording;
mod report;
mod safety;
mod schema;
mod services;
mod succession;

pub use services::key_server;
pub use succession::Succession;

use anyhow::{Context, Result, anyhow};
use report::{Report, fault};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use talkplane_controlplane::directory::{Directory, Fault, Place, Tables};
use talkplane_controlplane::{self as control, ApiSettings};
use talkplane_dataplane::{self as dataplane, DataPlane};
use talkplane_recording::RecordingSettings;

pub enum Driver {
    Socket,
    /// DPDK, with its arguments.
    #[cfg(feature = "dpdk")]
    Dpdk(Vec<String>),
}

impl Driver {
    fn eal(&self) -> Option<&[String]> {
        match self {
            Self::Socket => None,
            #[cfg(feature = "dpdk")]
            Self::Dpdk(arguments) => Some(arguments),
        }
    }
}

pub struct Site {
    pub control: control::Settings,
    pub directory: Directory,
    /// The data plane's settings and driver. Only a cluster's node can be without.
    pub media: Option<(dataplane::Settings, Driver)>,
    /// The `[media]` table as it was written, since its defaults depend on the thread that reads
    /// it.
    media_table: String,
    /// What a data plane records, and where.
    pub recording: RecordingSettings,
    /// Settings that are valid, but do not do what one might think.
    pub warnings: Vec<String>,
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

impl Site {
    /// Reads only the `[api]` table, so that a mistake elsewhere does not cut an operator off.
    pub fn api_of(path: &Path) -> Result<schema::Api> {
        #[derive(serde::Deserialize)]
        struct File {
            api: schema::Api,
        }
        let (name, bytes) = (path.display().to_string(), read(path)?);
        Report::new(&name, &bytes)
            .and_then(|report| report.deserialize())
            .map(|file: File| file.api)
            .map_err(anyhow::Error::msg)
    }

    /// Reads and checks a site file. The error gives the line, key and remedy of each mistake.
    pub fn load(path: &Path) -> Result<Self> {
        let mut site = Self::parse(&path.display().to_string(), &read(path)?)
            .map_err(|mistakes| anyhow!(mistakes.join("\nerror: ")))?;
        site.control.state = site.control.state.map(|state| path.with_file_name("").join(state));
        Ok(site)
    }

    /// The keys that take effect only at a start, each with its value.
    pub fn fixed_keys(&self) -> [(&'static str, String); 10] {
        let control::Settings { listen, public_addresses, api, state, cluster, services, .. } =
            &self.control;
        let services = services.as_ref().map(|own| {
            (own.listen, own.tls, &own.secrets, &own.provider, &own.key_server, &own.authorities)
        });
        [
            ("sip.listen", format!("{listen:?}")),
            ("sip.public_address", format!("{public_addresses:?}")),
            ("api.listen", format!("{:?}", api.as_ref().map(|api| (api.listen, api.tls)))),
            ("services", format!("{services:?}")),
            ("gateway", format!("{:?}", self.control.gateway)),
            ("recording", format!("{:?}", self.recording)),
            ("multicast", format!("{:?}", self.directory.multicast_policy())),
            ("state", format!("{state:?}")),
            ("cluster", format!("{cluster:?}")),
            ("media", self.media_table.clone()),
        ]
    }

    fn parse(name: &str, bytes: &[u8]) -> Result<Self, Vec<String>> {
        let report = Report::new(name, bytes).map_err(|mistake| vec![mistake])?;
        let file = report.read_site().map_err(|mistake| vec![mistake])?;
        let (mut faults, mut warnings) = (Vec::new(), Vec::new());
        if file.state.is_none() && file.cluster.is_none() && file.api.is_some() {
            warnings.push(fault(&["api"], "what is changed through it is lost at a restart; add state = \"state.db\" at the top of the file"));
        }
        let mut control = control_settings(&file, &mut faults);
        safety::apply(&file, Path::new(name), &mut control, &mut faults);
        operators::apply(&file, Path::new(name), &mut control, &mut faults);
        warnings.extend(safety::warnings(&file).chain(addresses::half_public(&file)));
        control.cluster = cluster::settings(&file, Path::new(name), &mut faults, &mut warnings);
        control.services = services::settings(&file, Path::new(name), &mut faults, &mut warnings);
        control.gateway = gateway::settings(&file, &control, &mut faults, &mut warnings);
        addresses::check_listeners(&control, &mut faults);
        let recording = recording::settings(&file, Path::new(name), &mut faults, &mut warnings);
        let mut media =
            file.media.as_ref().and_then(|media| media.settings(&mut faults, &mut warnings));
        if let Some((media, _)) = &mut media {
            media.recorded = Some(recording.recorded());
        }
        let on_sockets = media.as_ref().filter(|(_, driver)| driver.eal().is_none());
        faults.extend(
            on_sockets.and_then(|(media, _)| addresses::check_media_ports(&control, media)),
        );
        let (mut tables, media_table) = (Tables::default(), format!("{:?}", file.media));
        (tables.users, tables.groups, tables.aliases) = (file.user, file.group, file.alias);
        (tables.partners, tables.ad_hoc, tables.multicast) =
            (file.partner, file.adhoc, file.multicast);
        let listen =
            control.listen.iter().map(|&(protocol, address)| Place(protocol, address)).collect();
        tables.reach = media
            .as_ref()
            .filter(|_| !file.sip.is_absent)
            .map(|(media, _)| (listen, media.addresses.iter().map(|own| own.addr()).collect()));
        let directory =
            Directory::new(&file.domain, tables).map_err(|more| faults.extend(more)).ok();
        match directory {
            Some(directory) if faults.is_empty() => Ok(Self {
                control,
                directory,
                media,
                media_table,
                recording,
                warnings: report.describe(&warnings),
            }),
            _ => Err(report.describe(&faults)),
        }
    }
}

fn control_settings(file: &schema::File, faults: &mut Vec<Fault>) -> control::Settings {
    let sip = &file.sip;
    let mut settings = control::Settings::new(
        file.domain.0.clone(),
        sip.listen.iter().map(|listen| (listen.0, listen.1)).collect(),
    );
    let own = Vec::from_iter(sip.listen.iter().map(|place| place.1.ip()));
    settings.public_addresses =
        addresses::public(&["sip"], sip.public_address.as_ref(), &own, faults);
    for core in &sip.trusted {
        match core.0.parse() {
            Ok(address) => settings.trusted.push(address),
            Err(_) => settings.trusted_names.push(core.0.clone()),
        }
    }
    settings.session_expires = sip.session_expires.map_or(settings.session_expires, |span| span.0);
    settings.min_session_expires =
        sip.min_session_expires.map_or(settings.min_session_expires, |span| span.0);
    settings.api = file.api.as_ref().map(|api| {
        let mut settings = ApiSettings::new(api.listen.0, api.token.clone());
        (settings.read_token, settings.tls) = (api.read_token.clone(), api.tls);
        settings.tiles.clone_from(&api.tiles);
        settings
    });
    (settings.state, settings.history) = (file.state.as_ref().map(Into::into), file.history);
    if file.api.as_ref().is_some_and(|api| api.read_token.as_ref() == Some(&api.token)) {
        faults.push(fault(
            &["api", "read_token"],
            "it is the same as token, so it could change anything; write another",
        ));
    }
    if file.state.as_ref().is_some_and(|state| state.trim().is_empty()) {
        faults.push(fault(&["state"], "it is empty; write a file name such as \"state.db\""));
    }

    for (key, given, interval) in [
        ("keep_alive", sip.keep_alive, &mut settings.keep_alive),
        ("nat_keep_alive", sip.nat_keep_alive, &mut settings.nat_keep_alive),
    ] {
        *interval = given.map_or(*interval, |span| Some(span.0).filter(|span| !span.is_zero()));
        if interval.is_some_and(|interval| interval.as_secs() == 0) {
            faults.push(fault(&["sip", key], "write at least \"1s\", or \"0s\" for never"));
        }
    }
    match file.media.as_ref().and_then(|media| media.spread) {
        Some(0) => faults.push(fault(&["media", "spread"], "write at least 1")),
        Some(_) if file.cluster.is_some() => faults
            .push(fault(&["media", "spread"], "a cluster goes by cluster.spread; move it there")),
        given => settings.spread = given.unwrap_or(settings.spread),
    }
    settings.private_call = file.private_call.clone();
    settings.location_interval = sip.location_interval.map(|span| span.0);
    let schema::PerTier { normal, imminent_peril, emergency } = &sip.resource_priority;
    for (value, given) in
        settings.resource_priority.iter_mut().zip([normal, imminent_peril, emergency])
    {
        given.iter().for_each(|given| value.clone_from(&given.0));
    }

    if settings.location_interval.is_some_and(|interval| interval.as_secs() == 0) {
        faults.push(fault(&["sip", "location_interval"], "write at least \"1s\", or remove it"));
    }
    if sip.listen.is_empty() && !sip.is_absent {
        faults.push(fault(
            &["sip", "listen"],
            "the list is empty; add an address such as \"udp:127.0.0.1:5060\"",
        ));
    }
    if settings.min_session_expires.as_secs() == 0 {
        faults.push(fault(&["sip", "min_session_expires"], "write at least \"1s\""));
    } else if settings.session_expires < settings.min_session_expires {
        let key =
            if sip.session_expires.is_some() { "session_expires" } else { "min_session_expires" };
        faults.push(fault(
            &["sip", key],
            "session_expires is below min_session_expires; change one of them",
        ));
    }
    settings
}

/// Carries out `talkplane check`.
pub fn check(path: &Path, is_for_elsewhere: bool) -> Result<()> {
    let site = Site::load(path)?;
    site.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let has_secrets = site.control.api.is_some() || site.directory.size().0 > 0;
    if has_secrets && path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0) {
        eprintln!(
            "warning: every user of this machine can read the file's secrets; run `chmod o-r {}`",
            path.display()
        );
    }
    if !is_for_elsewhere {
        check_machine(path, &site)?;
    }
    let (users, groups) = site.directory.size();
    println!("{} is valid: {users} users, {groups} groups", path.display());
    for bearer in site.directory.bearers() {
        println!(
            "{} is multicast to {}; `talkplane sdp` prints the file for a player",
            bearer.group, bearer.address
        );
    }
    Ok(())
}

/// Warns of what this machine lacks for a site, and fails if the server could not bind an address here.
fn check_machine(path: &Path, site: &Site) -> Result<()> {
    let findings = site
        .media
        .as_ref()
        .map(|(media, driver)| host::findings(path, media, driver))
        .unwrap_or_default();
    findings.iter().chain(&host::socket_buffers()).for_each(|(what, command)| {
        eprintln!("warning: on this machine, {what}. As root, run:\n    {command}")
    });
    if let Some(error) = site
        .media
        .as_ref()
        .and_then(|(media, _)| DataPlane::check_cores(media).err())
        .filter(|_| findings.is_empty())
    {
        eprintln!("warning: on this machine, {error}");
    }
    let folder = site.recording.folder.as_deref().filter(|_| site.media.is_some());
    if let Some(obstacle) = folder.and_then(recording::obstacle) {
        eprintln!("warning: on this machine and for this user, {obstacle}");
    }
    let mut faults = Vec::new();
    for (key, address) in addresses::absent(site) {
        let finding = format!("this machine does not have {address}, which is in {key}");
        if key == "sip.listen" && site.control.cluster.is_some() {
            eprintln!("warning: {finding}, so it is taken for a floating one");
        } else {
            faults.push(finding);
        }
    }
    anyhow::ensure!(
        faults.is_empty(),
        "the server cannot start here: {}. For another machine's file, add --elsewhere",
        faults.join("; ")
    );
    Ok(())
}

/// Carries out `talkplane migrate`.
pub fn migrate(path: &Path, database: &Path) -> Result<()> {
    let cluster = Site::load(path)?.control.cluster;
    let cluster = cluster.with_context(|| format!("{} has no [cluster] table", path.display()))?;
    let (records, entries) = control::cluster::migrate(&cluster, database)?;
    println!("{records} records and {entries} entries of the history and audit trail are in etcd");
    Ok(())
}

#[cfg(test)]
mod tests;
