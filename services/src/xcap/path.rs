//! What a path below the XCAP root names (RFC 4825 section 6; TS 24.484, TS 24.481 7.2.10, 7.7.10).

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use talkplane_directory::Id;
use talkplane_signalling::Scope;

pub(super) const INITIAL: &str = "org.3gpp.mcptt.ue-init-config";
pub(super) const UE: &str = "org.3gpp.mcptt.ue-config";
pub(super) const PROFILE: &str = "org.3gpp.mcptt.user-profile";
pub(super) const SERVICE: &str = "org.3gpp.mcptt.service-config";
pub(super) const GROUPS: &str = "org.openmobilealliance.groups";
pub(super) const KEYS: &str = "org.3gpp.MCPTT-GKTP";
/// The user of the profile that a handset has before anyone logs in.
pub(super) const DEFAULT_USER: &str = "default";
/// What would end an ID within a path.
const DELIMITERS: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'#').add(b' ');

/// A document, or in a subscription a folder of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Resource {
    Capabilities,
    Initial,
    DefaultProfile,
    /// The UE configuration in the tree of this user or handset.
    Ue(Option<String>),
    /// This user's profile. Without a name it is the sender's.
    Profile(Option<String>),
    Service,
    /// A group's document by its ID, or else those of all the sender's groups.
    Group(Option<String>),
    /// The document of this name in a user's tree.
    OwnGroup {
        tree: String,
        name: String,
    },
    /// A group's keys, or else those of all the sender's groups.
    Keys(Option<String>),
}

/// A path, taken apart.
#[derive(Debug)]
pub(super) struct Path {
    pub(super) resource: Resource,
    /// Whether it names one document, and not a folder.
    pub(super) is_document: bool,
    /// What follows `~~`, decoded.
    pub(super) selector: Option<String>,
    /// Whether it names a group as only the MCOP SDK does.
    pub(super) is_mcops: bool,
}

/// An ID as a step of a path.
pub(super) fn step_of(id: &Id) -> String {
    utf8_percent_encode(id.as_str(), DELIMITERS).to_string()
}

/// An ID in its usual spelling. Any other name stays as it is.
fn usual(name: &str) -> String {
    Id::try_from(name.to_string()).map_or_else(|_| name.into(), |id| id.to_string())
}

impl Path {
    /// Reads a path, in which IDs may be escaped or not.
    pub(super) fn parse(path: &str) -> Option<Self> {
        let path = path.split('?').next()?.trim_start_matches('/');
        let steps = Vec::from_iter(
            path.split('/').map(|step| percent_decode_str(step).decode_utf8_lossy()),
        );
        let (document, selector) = match steps.iter().position(|step| step == "~~") {
            Some(at) => (&steps[..at], Some(steps[at + 1..].join("/"))),
            None => (&steps[..], None),
        };
        let document =
            Vec::from_iter(document.iter().map(|step| &**step).filter(|step| !step.is_empty()));
        let (application, rest) = document.split_first()?;
        let is = |name: &str| application.eq_ignore_ascii_case(name);
        let tree = rest.get(1).filter(|_| rest[0] == "users").map(|name| usual(name));
        let is_in_tree = rest.len() == 3 && tree.is_some();
        let is_folder = rest.is_empty() || rest.len() <= 2 && rest[0] == "users";
        let by_id = match rest {
            // The MCOP SDK leaves the letters ID out.
            ["global", "byGroupID" | "byGroup", id @ ..] if id.len() <= 1 => {
                Some(id.first().map(|id| usual(id)))
            }
            ["global"] => Some(None),
            _ => is_folder.then_some(None),
        };
        let (resource, is_document) = match rest {
            ["global", "index"] if is("xcap-caps") => (Resource::Capabilities, true),
            _ if is(INITIAL) => (Resource::Initial, rest.len() >= 2 && !is_folder),
            [.., "service-config.xml"] if is(SERVICE) && rest[0] == "global" => {
                (Resource::Service, true)
            }
            [] | ["global"] if is(SERVICE) => (Resource::Service, false),
            ["users", DEFAULT_USER, _] if is(PROFILE) => (Resource::DefaultProfile, true),
            ["users", _, name] if is(PROFILE) && name.contains("user-profile") => {
                (Resource::Profile(tree), true)
            }
            _ if is(PROFILE) && is_folder => (Resource::Profile(tree), false),
            _ if is(UE) && (is_in_tree || is_folder) => (Resource::Ue(tree), is_in_tree),
            ["users", _, name] if is(GROUPS) => {
                (Resource::OwnGroup { tree: tree?, name: name.to_string() }, true)
            }
            _ if is(GROUPS) => (Resource::Group(by_id.clone()?), by_id?.is_some()),
            _ if is(KEYS) => (Resource::Keys(by_id.clone()?), by_id?.is_some()),
            _ => return None,
        };
        Some(Self {
            resource,
            is_document,
            selector,
            is_mcops: rest.starts_with(&["global", "byGroup"]),
        })
    }
}

impl Resource {
    /// The scope that a token needs for it. What a handset reads before its user logs in needs no token.
    pub(super) fn scope(&self) -> Option<Scope> {
        match self {
            Self::Capabilities | Self::Initial | Self::DefaultProfile => None,
            Self::Ue(_) | Self::Profile(_) | Self::Service => Some(Scope::Configuration),
            Self::Group(_) | Self::OwnGroup { .. } | Self::Keys(_) => Some(Scope::Groups),
        }
    }
}
