//! The configuration documents (TS 24.484 7.2, 8.2, 8.3, 8.4).

use super::path::{self, DEFAULT_USER};
use super::{Document, ROOT, duration};
use crate::identity::Endpoints;
use crate::settings::{Environment, Identities};
use crate::site::Site;
use std::time::Duration;
use talkplane_dataplane::table::{FloorPolicy, FloorTimers, Millis};
use talkplane_directory::{Id, Permission, Service, User, UserKey};
use talkplane_sip::mcptt::xml::{PROLOGUE, branch, escaped, leaf, leaves};

/// The namespace of our own addition to the initial configuration: where SIP is, which a handset otherwise has from its network.
const OWN: &str = "urn:talkplane:ue-init-config:1.0";
pub(super) const COMMON_POLICY: &str = "urn:ietf:params:xml:ns:common-policy";
/// What stands for no limit on simultaneous calls or talkers, which the documents cannot say.
const MANY: usize = 64;
/// The timers T55 and T56 of pre-established sessions, and their counters.
const SESSION_TIMER: Duration = Duration::from_secs(2);
const SESSION_COUNTER: u8 = 3;

fn document(
    media_type: &'static str,
    root: &str,
    attributes: String,
    content: &[String],
) -> Document {
    Document::new(
        media_type,
        format!("{PROLOGUE}<{root} {attributes}>{}</{root}>", content.concat()),
    )
}

/// An element with the `index` that the MCOP SDK needs on each.
fn indexed(name: &str, index: usize, content: &[String]) -> String {
    format!("<{name} index=\"{index}\">{}</{name}>", content.concat())
}

pub(super) fn capabilities() -> Document {
    let applications = leaves(
        "auid",
        ["xcap-caps", path::INITIAL, path::UE, path::PROFILE, path::SERVICE, path::GROUPS],
    );
    let content = [branch("auids", applications), "<extensions/><namespaces/>".into()];
    document(
        "application/xcap-caps+xml",
        "xcap-caps",
        "xmlns=\"urn:ietf:params:xml:ns:xcap-caps\"".into(),
        &content,
    )
}

/// The initial configuration, for a handset that has reached the services at `host`.
pub(super) fn initial(
    environment: &Environment,
    host: Option<&str>,
    endpoints: &Endpoints,
) -> Document {
    let (Identities { server, groups, .. }, root) =
        (Identities::of(&environment.domain), environment.url(host) + ROOT);
    let timers = [("T100", 1), ("T101", 1), ("T103", 4), ("T104", 1), ("T132", 2)]
        .map(|(name, seconds)| leaf(name, seconds));
    let connections = ["MCPTT-to-con-ref", "MC-common-core-to-con-ref", "MC-ID-to-con-ref"]
        .map(|name| leaf(name, "default"));
    let servers = [
        leaf("idms-auth-endpoint", &endpoints.authorization_endpoint),
        leaf("idms-token-endpoint", &endpoints.token_endpoint),
        leaf("http-proxy", environment.url(host)),
        leaf("gms", &server),
        leaf("cms", &server),
        leaf("kms", environment.kms_url(host)),
        branch("tls-tunnel-auth-method", leaf("mutual-authentication", false)),
    ];
    let sip = environment.sip.iter().map(|(protocol, address)| {
        format!("<sip-address xmlns=\"{OWN}\">{protocol}:{address}</sip-address>")
    });
    let on_network = [
        branch("Timers", timers.concat()),
        format!("<HPLMN PLMN=\"00101\">{}</HPLMN>", branch("service", connections.concat())),
        branch("App-Server-Info", servers.concat()),
        leaf("GMS-URI", groups),
        leaf("group-creation-XUI", &server),
        leaf("GMS-XCAP-root-URI", &root),
        leaf("CMS-XCAP-root-URI", &root),
        leaf("integrity-protection-enabled", environment.settings.protects_xml),
        leaf("confidentiality-protection-enabled", environment.settings.protects_xml),
        branch(
            "anyExt",
            branch(
                "MCPTT-Service-Details",
                leaf("IPv6-Required", false) + &leaf("Server-URI", &server),
            ) + &String::from_iter(sip),
        ),
    ];
    document(
        "application/vnd.3gpp.mcptt-ue-init-config+xml",
        "mcptt-UE-initial-configuration",
        format!(
            "xmlns=\"urn:3gpp:mcptt:mcpttUEinitConfig:1.0\" domain=\"{}\"",
            escaped(&environment.domain)
        ),
        &[
            format!(
                "<Default-user-profile User-ID=\"{DEFAULT_USER}\" user-profile-index=\"0\" index=\"0\"/>"
            ),
            indexed("on-network", 0, &on_network),
        ],
    )
}

/// The UE configuration of whichever handset a user has logged in on.
pub(super) fn ue(site: &Site, key: UserKey) -> Document {
    let (directory, user) = (site.directory(), site.directory().user(key));
    let priority = |id: &Id, priority: u8| {
        branch(
            "MCPTT-Group-Priority",
            leaf("MCPTT-Group-ID", id) + &leaf("group-priority-hierarchy", priority),
        )
    };
    let groups =
        site.groups_of(key).filter(|&own| site.is_member(key, own) && site.regroup(own).is_none());
    let mut priorities = String::from_iter(
        groups.map(|own| priority(&directory.group(own).id, directory.group(own).priority)),
    );
    // The schema wants one at least.
    if priorities.is_empty() {
        priorities = priority(directory.own_id(), 0);
    }
    let calls = [
        leaf("Max-Simul-Call-N4", user.max_calls().min(MANY)),
        leaf("Max-Simul-Trans-N5", MANY),
        branch("Prioritized-MCPTT-Group", priorities),
    ];
    let common = [
        branch("private-call", leaf("Max-Simul-Call-N10", user.max_private_calls())),
        branch("MCPTT-Group-Call", calls.concat()),
    ];
    document(
        "application/vnd.3gpp.mcptt-ue-config+xml",
        "mcptt-UE-configuration",
        format!(
            "xmlns=\"urn:3gpp:mcptt:mcpttUEConfig:1.0\" domain=\"{}\"",
            escaped(directory.domain())
        ),
        &[
            indexed("common", 0, &common),
            indexed("on-network", 0, &[leaf("IPv6Preferred", false), leaf("Relay-Service", false)]),
        ],
    )
}

/// An entry of a profile, with the name of the user or group that it stands for.
fn entry(site: &Site, element: &str, index: usize, id: &Id) -> String {
    let directory = site.directory();
    let of_user = directory.find_user(id.as_str()).and_then(|own| directory.user(own).name.clone());
    let name = of_user.or_else(|| directory.group(directory.find_group(id.as_str())?).name.clone());
    indexed(
        element,
        index,
        &[
            leaf("uri-entry", id),
            format!(
                "<display-name xml:lang=\"en\">{}</display-name>",
                escaped(name.unwrap_or_else(|| id.name()))
            ),
        ],
    )
}

fn list<'a>(site: &Site, element: &str, ids: impl Iterator<Item = &'a Id>) -> String {
    let entries =
        String::from_iter(ids.enumerate().map(|(index, id)| entry(site, "entry", index, id)));
    format!("<{element} xml:lang=\"en\" index=\"0\">{entries}</{element}>")
}

fn profile_of(id: &str, name: &str, content: &[String]) -> Document {
    let head = format!(
        "<Name xml:lang=\"en\">{}</Name><Status>true</Status><ProfileName xml:lang=\"en\">mcptt-user-profile-0.xml</ProfileName><Pre-selected-indication/>",
        escaped(name)
    );
    document(
        "application/vnd.3gpp.mcptt-user-profile+xml",
        "mcptt-user-profile",
        format!(
            "xmlns=\"urn:3gpp:mcptt:user-profile:1.0\" xmlns:cp=\"{COMMON_POLICY}\" XUI-URI=\"{}\" user-profile-index=\"0\"",
            escaped(id)
        ),
        &[head, content.concat()],
    )
}

/// The profile of a handset on which nobody has logged in. It names no user or group, and allows nothing.
pub(super) fn default_profile(domain: &str) -> Document {
    let common = [
        indexed("MCPTTUserID", 0, &[leaf("uri-entry", DEFAULT_USER)]),
        leaf("MissionCriticalOrganization", domain),
    ];
    profile_of(
        DEFAULT_USER,
        DEFAULT_USER,
        &[indexed("Common", 0, &common), indexed("OnNetwork", 0, &[leaf("MaxAffiliationsN2", 0)])],
    )
}

pub(super) fn profile(site: &Site, key: UserKey) -> Document {
    let (directory, user) = (site.directory(), site.directory().user(key));
    let callees = user
        .private_callees()
        .unwrap_or_default()
        .iter()
        .enumerate()
        .map(|(index, id)| entry(site, "PrivateCallURI", index, id));
    let callees = Some(String::from_iter(callees)).filter(|own| !own.is_empty());
    let common = [
        branch(
            "UserAlias",
            String::from_iter(user.alias.iter().map(|alias| leaf("alias-entry", alias))),
        ),
        entry(site, "MCPTTUserID", 0, &user.id),
        branch(
            "PrivateCall",
            callees.map(|own| indexed("PrivateCallList", 0, &[own])).unwrap_or_default(),
        ),
        branch(
            "MCPTT-group-call",
            leaf("MaxSimultaneousCallsN6", user.max_calls().min(MANY))
                + &leaf("Priority", user.priority),
        ),
        leaf("MissionCriticalOrganization", directory.domain()),
    ];
    let groups =
        site.groups_of(key).filter(|&own| site.is_member(key, own) && site.regroup(own).is_none());
    let on_network = [
        list(site, "MCPTTGroupInfo", groups.map(|own| &directory.group(own).id)),
        leaf("MaxAffiliationsN2", user.max_affiliations()),
        leaf("MaxSimultaneousTransmissionsN7", MANY),
        list(site, "ImplicitAffiliations", user.affiliate.iter()),
    ];
    let rules = format!(
        "<cp:ruleset><cp:rule id=\"rights\"><cp:actions>{}</cp:actions></cp:rule></cp:ruleset>",
        rights(user)
    );
    let name = user.name.clone().unwrap_or_else(|| user.id.name());
    profile_of(
        user.id.as_str(),
        &name,
        &[indexed("Common", 0, &common), indexed("OnNetwork", 0, &on_network), rules],
    )
}

/// What a user may do, as the server judges it. The rights that came after Release 13 are in `anyExt`.
fn rights(user: &User) -> String {
    use Permission::*;
    let calls = |service| user.may(PrivateCall) && !user.is_denied(service);
    let first = [
        ("private-call", user.may(PrivateCall)),
        ("manual-commencement", calls(Service::PrivateManual)),
        ("automatic-commencement", calls(Service::PrivateAutomatic)),
        ("force-auto-answer", user.may(ForceAnswer)),
        ("emergency-group-call", user.may(Emergency)),
        ("emergency-private-call", user.may(Emergency) && calls(Service::PrivateEmergency)),
        ("cancel-group-emergency", user.may(CancelEmergency)),
        ("cancel-private-emergency-call", user.may(CancelEmergency)),
        ("imminent-peril-call", user.may(ImminentPeril)),
        ("cancel-imminent-peril", user.may(ImminentPeril) || user.may(CancelEmergency)),
        ("activate-emergency-alert", user.may(Emergency)),
        ("cancel-emergency-alert", user.may(Emergency) || user.may(CancelEmergency)),
        ("offnetwork", false),
        ("private-call-media-protection", true),
        ("private-call-floor-control-protection", true),
        ("request-affiliated-groups", user.may(RemoteAffiliation)),
        ("request-to-affiliate-other-users", user.may(RemoteAffiliation)),
        ("private-call-to-any-user", user.may(PrivateCall) && user.private_callees().is_none()),
        ("regroup", user.may(Regroup)),
        ("private-call-participation", !user.is_denied(Service::ReceivePrivate)),
        ("revoke-transmit", user.may(SuperviseFloor)),
    ];
    let later = [
        ("request-private-call-call-back", calls(Service::CallBack)),
        ("cancel-private-call-call-back", calls(Service::CancelCallBack)),
        ("request-first-to-answer-call", calls(Service::FirstToAnswer)),
    ];
    let write = |rights: &[(&str, bool)]| {
        String::from_iter(
            rights.iter().map(|(name, is_allowed)| leaf(&format!("allow-{name}"), is_allowed)),
        )
    };
    write(&first) + &branch("anyExt", write(&later))
}

/// The service configuration. Its timers are the defaults, which a group may replace.
pub(super) fn service(environment: &Environment) -> Document {
    let FloorPolicy { timers, queue_size, .. } = FloorPolicy::default();
    let FloorTimers { t1, t2, t3, t7, t8, t11, t12, t15, t16, t17, t20, c7, c17, c20, .. } = timers;
    let span =
        |name, Millis(millis)| leaf(name, duration::write(Duration::from_millis(millis.into())));
    let floor = [
        span("T1-end-of-rtp-media", t1),
        span("T3-stop-talking-grace", t3),
        span("T7-floor-idle", t7),
        span("T8-floor-revoke", t8),
        span("T11-end-of-RTP-dual", t11),
        span("T12-stop-talking-dual", t12),
        span("T15-conversation", t15),
        span("T16-map-group-to-bearer", t16),
        span("T17-unmap-group-to-bearer", t17),
        span("T20-floor-granted", t20),
        span("T55-connect", SESSION_TIMER.into()),
        span("T56-disconnect", SESSION_TIMER.into()),
        leaf("C7-floor-idle", c7),
        leaf("C17-unmap-group-to-bearer", c17),
        leaf("C20-floor-granted", c20),
        leaf("C55-connect", SESSION_COUNTER),
        leaf("C56-disconnect", SESSION_COUNTER),
    ];
    let (private, protects) = (&environment.private_call, environment.settings.protects_xml);
    let private = [
        ("hang-time", private.hang_time()),
        ("max-duration-with-floor-control", private.max_duration(true)),
        ("max-duration-without-floor-control", private.max_duration(false)),
    ];
    let [normal, peril, emergency] = &environment.resource_priority;
    let priorities = [("emergency", emergency), ("imminent-peril", peril), ("normal", normal)].map(
        |(name, value)| {
            let (namespace, priority) = value.split_once('.').unwrap_or_default();
            branch(
                &format!("{name}-resource-priority"),
                leaf("resource-priority-namespace", namespace)
                    + &leaf("resource-priority-priority", priority),
            )
        },
    );
    let on_network = [
        branch(
            "private-call",
            private.map(|(name, time)| leaves(name, time.map(duration::write))).concat(),
        ),
        leaf("num-levels-priority-hierarchy", 256),
        branch("transmit-time", span("time-limit", t2)),
        branch("floor-control-queue", leaf("depth", queue_size)),
        branch("fc-timers-counters", floor.concat()),
        branch(
            "signalling-protection",
            leaf("confidentiality-protection", protects) + &leaf("integrity-protection", protects),
        ),
        priorities.concat(),
    ];
    let parameters = format!(
        "<service-configuration-params domain=\"{}\">{}</service-configuration-params>",
        escaped(&environment.domain),
        branch("on-network", on_network.concat())
    );
    document(
        "application/vnd.3gpp.mcptt-service-config+xml",
        "service-configuration-info",
        "xmlns=\"urn:3gpp:ns:mcpttServiceConfig:1.0\"".into(),
        &[parameters],
    )
}
