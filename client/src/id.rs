//! MCPTT IDs, as a user writes them.

use crate::Error;
use talkplane_sip::Uri;

pub(crate) fn parse_id(text: &str) -> Result<Uri, Error> {
    Uri::parse(text).map_err(|cause| {
        Error::Invalid(format!("{text:?} is not an ID like sip:name@example.org: {cause}"))
    })
}

/// The one spelling of an ID.
pub(crate) fn id(text: &str) -> Result<String, Error> {
    Ok(parse_id(text)?.identity())
}

pub(crate) fn ids(texts: &[&str]) -> Result<Vec<String>, Error> {
    texts.iter().copied().map(id).collect()
}
