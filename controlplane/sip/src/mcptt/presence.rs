//! What a client publishes: its settings, affiliations and functional aliases (TS 24.379 7, 9, 9A).

use super::Body;
use super::xml::{self, Element, PROLOGUE, escaped, leaf, leaves};
use crate::Malformed;

const SETTINGS: &str = "urn:oma:params:xml:ns:poc:poc-settings";
const PIDF: &str = "urn:ietf:params:xml:ns:pidf";
const AFFILIATION: &str = "urn:3gpp:ns:mcpttPresInfo:1.0";
const ALIAS: &str = "urn:3gpp:ns:mcpttPresInfoFA:1.0";

/// A client's settings (RFC 4354).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientSettings {
    /// The client's ID.
    pub client: Option<String>,
    /// Whether the client's user answers calls by hand, if the settings say.
    pub manual_answer: Option<bool>,
}

impl Body for ClientSettings {
    const MEDIA_TYPE: &str = "application/poc-settings+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, SETTINGS, "poc-settings", |root| {
            let manual_answer = match root.value("answer-mode").as_deref() {
                None => None,
                Some(mode @ ("automatic" | "manual")) => Some(mode == "manual"),
                Some(_) => return Err("answer-mode is not automatic or manual".into()),
            };
            Ok(Self {
                client: root.find("entity").and_then(|entity| entity.attribute("id")),
                manual_answer,
            })
        })
    }

    fn to_xml(&self) -> String {
        Self::document(std::slice::from_ref(self))
    }
}

impl ClientSettings {
    /// Writes the settings of several clients as one body.
    #[doc(hidden)]
    pub fn document(clients: &[Self]) -> String {
        let entity = |own: &Self| {
            let mode = own.manual_answer.map(|manual| if manual { "manual" } else { "automatic" });
            let (id, settings) =
                (own.client.as_deref().unwrap_or_default(), leaves("answer-mode", mode));
            format!(
                "<entity id=\"{}\">{}</entity>",
                escaped(id),
                xml::branch("am-settings", settings)
            )
        };
        let entities = String::from_iter(clients.iter().map(entity));
        format!("{PROLOGUE}<poc-settings xmlns=\"{SETTINGS}\">{entities}</poc-settings>")
    }
}

/// A group or alias, with its `status` in a notification.
pub type Standing = (String, Option<String>);

/// One client's part of a presence document.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tuple {
    /// The client's ID.
    pub client: String,
    /// The groups that the client wants or has.
    pub groups: Vec<Standing>,
    /// The aliases that the client's user wants or has.
    pub aliases: Vec<Standing>,
}

/// A presence document (RFC 3863).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Presence {
    /// The user's MCPTT ID.
    pub user: String,
    /// The user's clients.
    pub tuples: Vec<Tuple>,
    /// Whether the document publishes aliases or answers such a publication, and is not about
    /// affiliation.
    pub of_aliases: bool,
    /// The `p-id` or `p-id-fa` that ties a notification to its publication.
    pub publication: Option<String>,
    /// Whether aliases that others hold are to be taken over.
    pub take_over: bool,
}

impl Presence {
    /// The only expiry, other than 0, that a publication may have.
    pub const FOREVER: u32 = u32::MAX;

    /// A document that is not about aliases.
    pub fn new(user: String, tuples: Vec<Tuple>) -> Self {
        Self { user, tuples, ..Self::default() }
    }
}

fn standings(within: Element, name: &str, key: &str) -> Result<Vec<Standing>, Malformed> {
    let standing = |element: Element| {
        let id = element.attribute(key).ok_or_else(|| format!("an {name} element has no {key}"))?;
        Ok((id, element.attribute("status")))
    };
    within.all(name).map(standing).collect()
}

impl Body for Presence {
    const MEDIA_TYPE: &str = "application/pidf+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, PIDF, "presence", |root| {
            let tuple = |tuple: Element| {
                Ok(Tuple {
                    client: tuple.attribute("id").unwrap_or_default(),
                    groups: standings(tuple.extended(AFFILIATION), "affiliation", "group")?,
                    aliases: standings(
                        tuple.extended(ALIAS),
                        "functionalAlias",
                        "functionalAliasID",
                    )?,
                })
            };
            let tuples: Vec<_> = root.all("tuple").map(tuple).collect::<Result<_, Malformed>>()?;
            let (groups, aliases) = (root.extended(AFFILIATION), root.extended(ALIAS));
            let (of_groups, of_aliases) = (groups.value("p-id"), aliases.value("p-id-fa"));
            let lists_only_aliases =
                tuples.iter().any(|tuple| !tuple.aliases.is_empty() && tuple.groups.is_empty());
            // An empty set shows its kind only by the namespace that it declares.
            let declares_only_aliases = root.declares(ALIAS)
                && !root.declares(AFFILIATION)
                && groups.find("affiliation").is_none();
            Ok(Self {
                user: root.attribute("entity").unwrap_or_default(),
                of_aliases: of_aliases.is_some() || lists_only_aliases || declares_only_aliases,
                tuples,
                publication: of_aliases.or(of_groups),
                take_over: aliases.find("take-over").is_some()
                    && aliases.flag("take-over")? != Some(false),
            })
        })
    }

    fn to_xml(&self) -> String {
        let list = |start: &str, standings: &[Standing]| -> String {
            let element = |(id, status): &Standing| {
                let status =
                    status.as_ref().map(|status| format!(" status=\"{}\"", escaped(status)));
                format!("<{start}=\"{}\"{}/>", escaped(id), status.unwrap_or_default())
            };
            standings.iter().map(element).collect()
        };
        let tuple = |tuple: &Tuple| {
            format!(
                "<tuple id=\"{}\"><status>{}{}</status></tuple>",
                escaped(&tuple.client),
                list("mcpttPI10:affiliation group", &tuple.groups),
                list("mcpttPIFA10:functionalAlias functionalAliasID", &tuple.aliases),
            )
        };
        let has_aliases =
            self.of_aliases || self.tuples.iter().any(|tuple| !tuple.aliases.is_empty());
        format!(
            "{PROLOGUE}<presence xmlns=\"{PIDF}\" xmlns:mcpttPI10=\"{AFFILIATION}\"{} entity=\"{}\">{}{}{}</presence>",
            if has_aliases { format!(" xmlns:mcpttPIFA10=\"{ALIAS}\"") } else { String::new() },
            escaped(&self.user),
            self.tuples.iter().map(tuple).collect::<String>(),
            leaves(
                if self.of_aliases { "mcpttPIFA10:p-id-fa" } else { "mcpttPI10:p-id" },
                &self.publication
            ),
            if self.of_aliases && self.take_over {
                leaf("mcpttPIFA10:take-over", true)
            } else {
                String::new()
            },
        )
    }
}
