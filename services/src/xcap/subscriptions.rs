//! What a subscriber to documents and group keys is told (RFC 5874, RFC 5875; TS 24.481 7.7).

use super::access::{self, group_at, readable_group, user_named};
use super::group_document::{self, Listing};
use super::path::{self, Path, Resource, step_of};
use super::{ROOT, configuration};
use crate::identity::Endpoints;
use crate::keys::GroupKeyOrder;
use crate::refusal::Refusal;
use crate::running::Services;
use crate::settings::Environment;
use crate::site::{Generation, Site};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use talkplane_directory::{GroupKey, Id, UserKey};
use talkplane_signalling::{Answer, Grant, Told};
use talkplane_sip::mcptt::xml::{PROLOGUE, escaped};

const NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-diff";
const GKTP: &str = "urn:3gpp:ns:mcpttGKTP:1.0";
/// The length from which the rest of the news goes into the next NOTIFY. A key takes about 1.5 kB.
const FULL_BODY: usize = 12 << 10;
/// How long after a key could not be had it is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(3);

/// One thing that a subscriber follows.
enum Item {
    /// A document, with its entity tag.
    Document(String),
    /// A group's key, and that of the temporary group which it is part of. Each has its group's ID, and whether it is that one's.
    Keys(Vec<(Id, Generation, bool)>),
}

impl Item {
    /// What changes whenever the item does.
    fn version(&self) -> String {
        match self {
            Self::Document(tag) => tag.clone(),
            Self::Keys(keys) => {
                keys.iter().map(|(_, generation, _)| format!("{:x} ", generation.number)).collect()
            }
        }
    }
}

/// The entries that a user's token has the scopes for. It must have a right to one at least, and may gain the others later.
pub(crate) fn admit(
    services: &Services,
    user: &Id,
    grant: Option<&Grant>,
    entries: Vec<String>,
) -> Result<Arc<[String]>, Refusal> {
    let site = services.site.read();
    let user = user_named(&site, user.as_str())?;
    let is_in_scope = |path: &Path| {
        path.resource.scope().zip(grant).is_none_or(|(scope, grant)| grant.allows(scope))
    };
    // An entry may be a whole URL.
    let relative =
        entries.iter().map(|entry| entry.split_once(ROOT).map_or(&**entry, |(_, rest)| rest));
    let paths = Vec::from_iter(
        relative.filter_map(|entry| Some((entry, Path::parse(entry).filter(is_in_scope)?))),
    );
    let is_allowed = |path: &Path| match &path.resource {
        Resource::Keys(Some(_)) => group_at(&site, user, &path.resource)
            .is_ok_and(|group| group.is_some_and(|own| site.is_member(user, own))),
        Resource::Group(Some(_)) | Resource::OwnGroup { .. } => {
            readable_group(&site, user, &path.resource).is_ok()
        }
        Resource::Ue(Some(_)) | Resource::Profile(Some(_)) => {
            access::read(&site, &services.environment(), user, &path.resource).is_ok()
        }
        _ => true,
    };
    if !paths.iter().any(|(_, path)| is_allowed(path)) {
        return Err(Refusal::forbidden(
            "100 the user, or its token's scope, has no right to any of these documents",
        ));
    }
    Ok(paths.into_iter().map(|(entry, _)| entry.into()).collect())
}

/// What a user follows by some entries, by the selectors under which it is told of them.
fn items(
    site: &Site,
    environment: &Environment,
    endpoints: Option<&Endpoints>,
    user: UserKey,
    entries: &[String],
) -> BTreeMap<String, Item> {
    let (mut items, own) = (BTreeMap::new(), step_of(&site.directory().user(user).id));
    for (entry, path) in entries.iter().filter_map(|entry| Some((entry, Path::parse(entry)?))) {
        let given =
            path.is_document.then(|| entry.split("/~~").next().unwrap_or(entry).to_string());
        let by_id = |application, group| {
            format!("{application}/global/byGroupID/{}", step_of(&site.directory().group(group).id))
        };
        let groups = || {
            if path.is_document {
                Vec::from_iter(group_at(site, user, &path.resource).ok().flatten())
            } else {
                site.groups_of(user).collect()
            }
        };
        let (selector, document) = match &path.resource {
            Resource::Group(_) | Resource::OwnGroup { .. } => {
                for (group, listing) in groups()
                    .into_iter()
                    .filter_map(|own| Some((own, Listing::for_reader(site, user, own)?)))
                {
                    items.insert(
                        given.clone().unwrap_or_else(|| by_id(path::GROUPS, group)),
                        Item::Document(group_document::tag(site, group, listing)),
                    );
                }
                continue;
            }
            Resource::Keys(_) => {
                for (group, keys) in
                    groups().into_iter().filter_map(|own| Some((own, keys_of(site, user, own)?)))
                {
                    let whole = || {
                        format!(
                            "{}/~~/group/list-service/mgktp:GKTPs?xmlns(mgktp={GKTP})",
                            given.clone().unwrap_or_else(|| by_id(path::KEYS, group))
                        )
                    };
                    items.insert(
                        if path.is_document && path.selector.is_some() {
                            entry.clone()
                        } else {
                            whole()
                        },
                        keys,
                    );
                }
                continue;
            }
            Resource::Ue(tree) => (
                format!(
                    "{}/users/{}/mcptt-ue-config.xml",
                    path::UE,
                    tree.as_deref().unwrap_or(&own)
                ),
                None,
            ),
            Resource::Profile(_) => {
                (format!("{}/users/{own}/mcptt-user-profile-0.xml", path::PROFILE), None)
            }
            Resource::Service => (format!("{}/global/service-config.xml", path::SERVICE), None),
            Resource::Initial => (
                format!("{}/users/{own}/mcptt-ue-init-config.xml", path::INITIAL),
                endpoints.map(|own| configuration::initial(environment, None, own)),
            ),
            Resource::DefaultProfile => {
                (String::new(), Some(configuration::default_profile(&environment.domain)))
            }
            Resource::Capabilities => (String::new(), Some(configuration::capabilities())),
        };
        if let Some(document) =
            document.or_else(|| access::read(site, environment, user, &path.resource).ok())
        {
            items.insert(given.unwrap_or(selector), Item::Document(document.tag));
        }
    }
    items
}

/// The keys that a member has through a group, if any.
fn keys_of(site: &Site, user: UserKey, group: GroupKey) -> Option<Item> {
    let both =
        [(group, false)].into_iter().chain(site.regroup_over(group).map(|(over, _)| (over, true)));
    let keys =
        both.filter(|&(own, _)| site.is_member(user, own)).filter_map(|(own, is_temporary)| {
            Some((
                site.directory().group(own).id.clone(),
                site.generation(own)?.clone(),
                is_temporary,
            ))
        });
    Some(Vec::from_iter(keys)).filter(|keys| !keys.is_empty()).map(Item::Keys)
}

/// The next NOTIFY's body for a subscriber that has been `told` this much. Without that, it is owed one in any case.
pub(crate) async fn difference(
    services: &Arc<Services>,
    user: Id,
    entries: Arc<[String]>,
    told: Option<Told>,
) -> Result<Answer, Refusal> {
    let environment = services.environment();
    let wants_initial = entries.iter().any(|entry| entry.contains(path::INITIAL));
    let endpoints = if wants_initial {
        services.verifier.endpoints(&environment.url(None)).await.ok()
    } else {
        None
    };
    let (own, id, settings) = (services.clone(), user.clone(), environment.clone());
    let listed = services.pool.run(user.as_str(), move || {
        let site = own.site.read();
        user_named(&site, id.as_str())
            .map(|user| items(&site, &settings, endpoints.as_ref(), user, &entries))
    });
    let (items, is_owed) = (listed.await??, told.is_none());
    let (mut told, mut news) = (Arc::unwrap_or_clone(told.unwrap_or_default()), String::new());

    let gone = Vec::from_iter(
        told.keys().filter(|own| !items.contains_key(*own)).map(|own| (own.clone(), None)),
    );
    let changed = Vec::from_iter(
        items
            .into_iter()
            .filter(|(selector, item)| told.get(selector) != Some(&item.version()))
            .map(|(selector, item)| (selector, Some(item))),
    );
    let (mut left, mut has_failed) = (gone.into_iter().chain(changed).peekable(), false);
    while let Some((selector, item)) = left.next_if(|_| news.len() < FULL_BODY) {
        let (named, before) = (format!("sel=\"{}\"", escaped(&selector)), told.get(&selector));
        let previous = before.map(|tag| format!(" previous-etag=\"{tag}\"")).unwrap_or_default();
        news += &match &item {
            None if selector.contains("~~") || selector.contains(path::KEYS) => {
                format!("<element {named} exists=\"false\"/>")
            }
            None => format!("<document {named}{previous}/>"),
            Some(Item::Document(tag)) => {
                format!("<document {named}{previous} new-etag=\"{tag}\"/>")
            }
            Some(Item::Keys(_)) if has_failed => continue,
            Some(Item::Keys(keys)) => {
                match write_keys(services, &user, keys, before.is_none()).await {
                    Ok(keys) => format!("<element {named} exists=\"true\">{keys}</element>"),
                    Err(_) => {
                        has_failed = true;
                        continue;
                    }
                }
            }
        };
        match item {
            Some(item) => told.insert(selector, item.version()),
            None => told.remove(&selector),
        };
    }
    if has_failed {
        let site = services.site.clone();
        tokio::spawn(async move {
            tokio::time::sleep(RETRY_AFTER).await;
            site.note_user(user);
        });
    }
    let root = escaped(environment.url(None) + ROOT);
    let body = (is_owed || !news.is_empty()).then(|| {
        format!(
            "{PROLOGUE}<xcap-diff xmlns=\"{NAMESPACE}\" xcap-root=\"{root}\">{news}</xcap-diff>"
        )
    });
    Ok(Answer::Difference { body, told: told.into(), has_more: left.peek().is_some() })
}

/// The GKTPs element for one member. A `newcomer` also gets a key that is about to be replaced, since others still talk under it.
async fn write_keys(
    services: &Services,
    member: &Id,
    keys: &[(Id, Generation, bool)],
    is_newcomer: bool,
) -> Result<String, Refusal> {
    let mut content = String::new();
    for (group, generation, is_temporary) in keys {
        let outgoing = generation.outgoing(SystemTime::now()).filter(|_| is_newcomer);
        let mut elements = String::new();
        for (number, activation) in [(generation.number, generation.activation())]
            .into_iter()
            .chain(outgoing.map(|own| (own, None)))
        {
            let order = GroupKeyOrder {
                group: group.to_string(),
                generation: number,
                activation,
                member: member.to_string(),
            };
            let sealed = services.keys.group_key(&services.pool, order).await?;
            services.counters.group_keys.fetch_add(1, Relaxed);
            let time = activation.map(|own| {
                format!(" activationtime=\"{}\"", humantime::format_rfc3339_seconds(own))
            });
            elements += &format!(
                "<GKTP id=\"{:08x}\"{}>{}</GKTP>",
                sealed.id,
                time.unwrap_or_default(),
                hex::encode_upper(sealed.message)
            );
        }
        content += &if *is_temporary {
            format!(
                "<on-network-regrouped-GKTPs temporary-MCPTT-group-ID=\"{}\">{elements}</on-network-regrouped-GKTPs>",
                escaped(group)
            )
        } else {
            elements
        };
    }
    Ok(format!("<GKTPs xmlns=\"{GKTP}\"><GMK-GKTPs>{content}</GMK-GKTPs></GKTPs>"))
}
