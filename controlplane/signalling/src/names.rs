//! The URIs in requests, and the users and groups that they name.

use crate::rejection::Rejection;
use talkplane_directory::{Directory, GroupKey, Id, UserKey};
use talkplane_mcptt::Refusal;
use talkplane_sip::{Message, Uri, header};

/// The URI in a header such as From.
pub(crate) fn uri_in(message: &Message, name: &str) -> Result<Uri, Rejection> {
    let text = header::address(message.header(name).unwrap_or_default());
    parse_uri(&format!("the {name} header"), text)
}

/// Reads a URI. `place` says where the text stood, for when it is none.
pub(crate) fn parse_uri(place: &str, text: &str) -> Result<Uri, Rejection> {
    Uri::parse(text).map_err(|cause| Rejection::new(400, format!("in {place}, {cause}")))
}

/// Reads an MCPTT ID, group ID or functional alias, as [`parse_uri`] reads a URI.
pub(crate) fn parse_id(place: &str, text: &str) -> Result<Id, Rejection> {
    parse_uri(place, text)?;
    let fault =
        || Rejection::new(400, format!("in {place}, the URI has no user part or is too long"));
    Id::try_from(text.to_string()).map_err(|_| fault())
}

/// Reads an ID that may be absent.
pub(crate) fn parse_optional_id(place: &str, text: Option<&str>) -> Result<Option<Id>, Rejection> {
    text.map(|text| parse_id(place, text)).transpose()
}

/// Whether a URI is in our domain. Phones put the server's address where the domain belongs.
pub(crate) fn is_ours(directory: &Directory, uri: &Uri) -> bool {
    uri.ip().is_some() || uri.host == directory.domain().0
}

pub(crate) fn find_user(directory: &Directory, uri: &Uri) -> Option<UserKey> {
    let by_name = || directory.find_user_by_name(&uri.user).filter(|_| is_ours(directory, uri));
    directory.find_user(&uri.identity()).or_else(by_name)
}

/// Finds a user of ours. Partners and their users never come in the way that clients do.
pub(crate) fn find_own_user(directory: &Directory, uri: &Uri) -> Option<UserKey> {
    find_user(directory, uri).filter(|&user| !directory.user(user).is_partner)
}

/// The user that a text names, who must exist.
pub(crate) fn user_in(
    directory: &Directory,
    place: &str,
    text: &str,
) -> Result<UserKey, Rejection> {
    Ok(find_user(directory, &parse_uri(place, text)?).ok_or(Refusal::NoSuchUser)?)
}

/// A URI as our own IDs are spelt: with `sip:`, and with our domain in place of an address.
pub(crate) fn in_our_domain(directory: &Directory, uri: &Uri) -> Uri {
    let mut plain = uri.clone();
    plain.scheme = plain.scheme.replace("sips", "sip");
    if uri.ip().is_some() {
        plain.host.clone_from(&directory.domain().0);
    }
    plain
}

pub(crate) fn find_group(directory: &Directory, uri: &Uri) -> Option<GroupKey> {
    let respelt = || directory.find_group(&in_our_domain(directory, uri).identity());
    directory.find_group(&uri.identity()).or_else(respelt)
}

/// A user's MCPTT ID, for a body.
pub(crate) fn id_of(directory: &Directory, user: UserKey) -> String {
    directory.user(user).id.to_string()
}
