//! Message bodies, single or multipart (RFC 5621, RFC 2046 section 5.1).

use crate::header_list::HeaderList;
use crate::message::{head_length, text_of};
use crate::{Malformed, Message, header, random_token};
use memchr::memmem;

const MAX_DEPTH: usize = 3;
const MAX_PARTS: usize = 32;

/// A media type, and content of that type.
pub type Part = (&'static str, String);

impl Message {
    /// The body if it has this media type, or else its first part that does.
    pub fn part(&self, media_type: &str) -> Result<Option<&[u8]>, Malformed> {
        let is_it = |own: &str| header::bare(own).eq_ignore_ascii_case(media_type);
        match (self.body(), self.header("Content-Type")) {
            ([], _) => Ok(None),
            (_, None) => Err("there is a body but no Content-Type header".into()),
            (body, Some(content_type)) if is_it(content_type) => Ok(Some(body)),
            (body, Some(content_type)) => {
                walk((content_type, None), body, MAX_DEPTH, &mut |(own, _), _| is_it(own))
            }
        }
    }

    /// Sets the body to one part, or to several.
    #[must_use]
    pub fn with_parts(self, parts: impl IntoIterator<Item = Part>) -> Self {
        let parts: Vec<_> = parts.into_iter().collect();
        match parts.as_slice() {
            [] => return self,
            [(media_type, content)] => return self.with_body(media_type, content.as_str()),
            _ => {}
        }
        // Some clients need this exact spelling, an unquoted boundary and no part parameters.
        let boundary = random_token();
        let parts = parts.iter().map(|(media_type, content)| {
            format!("--{boundary}\r\nContent-Type: {media_type}\r\n\r\n{content}\r\n")
        });
        let body = format!("{}--{boundary}--\r\n", parts.collect::<String>());
        self.with_body(&format!("multipart/mixed;boundary={boundary}"), body)
    }
}

/// One part of a body, as it is on the wire.
pub(crate) struct RawPart {
    pub(crate) content_type: String,
    /// Its Content-ID, without the angle brackets.
    pub(crate) id: Option<String>,
    pub(crate) content: Vec<u8>,
}

impl Message {
    /// Every part of the body that is not itself made of parts.
    pub(crate) fn raw_parts(&self) -> Result<Vec<RawPart>, Malformed> {
        let mut parts = Vec::new();
        if let Some(content_type) = self.header("Content-Type").filter(|_| !self.body().is_empty())
        {
            walk(
                (content_type, self.header("Content-ID")),
                self.body(),
                MAX_DEPTH,
                &mut |(content_type, id), content| {
                    let id = id.map(|id| id.trim().trim_matches(['<', '>']).into());
                    parts.push(RawPart {
                        content_type: content_type.into(),
                        id,
                        content: content.into(),
                    });
                    false
                },
            )?;
        }
        Ok(parts)
    }

    /// Sets the body to one part, or to several, of any content.
    pub(crate) fn with_raw_parts(self, parts: &[RawPart]) -> Self {
        if let [only] = parts {
            return self.with_body(&only.content_type, only.content.clone());
        }
        let (boundary, mut body) = (random_token(), Vec::new());
        for RawPart { content_type, id, content } in parts {
            let id = id.as_ref().map(|id| format!("Content-ID: <{id}>\r\n")).unwrap_or_default();
            body.extend(
                format!("--{boundary}\r\nContent-Type: {content_type}\r\n{id}\r\n").as_bytes(),
            );
            body.extend([content, &b"\r\n"[..]].concat());
        }
        body.extend(format!("--{boundary}--\r\n").as_bytes());
        self.without("Content-ID").with_body(&format!("multipart/mixed;boundary={boundary}"), body)
    }

    /// Adds a part that need not be text.
    #[doc(hidden)]
    #[must_use]
    pub fn with_binary_part(self, media_type: &str, content: Vec<u8>) -> Self {
        let mut parts = self.raw_parts().unwrap_or_default();
        parts.push(RawPart { content_type: media_type.into(), id: None, content });
        self.with_raw_parts(&parts)
    }
}

/// A part's Content-Type and Content-ID.
type Labels<'a> = (&'a str, Option<&'a str>);

fn is_multipart(content_type: &str) -> bool {
    header::bare(content_type).get(..10).is_some_and(|top| top.eq_ignore_ascii_case("multipart/"))
}

/// The first part that `is_wanted`, of those that are not made of parts.
fn walk<'a>(
    labels @ (content_type, _): Labels,
    body: &'a [u8],
    depth: usize,
    is_wanted: &mut impl FnMut(Labels, &[u8]) -> bool,
) -> Result<Option<&'a [u8]>, Malformed> {
    if !is_multipart(content_type) {
        return Ok(is_wanted(labels, body).then_some(body));
    }
    let depth = depth.checked_sub(1).ok_or("multipart bodies are nested too deeply")?;
    let boundary =
        header::parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
    for part in split(body, &boundary.ok_or("the multipart Content-Type has no boundary")?)? {
        // A part starts with the line break of its delimiter, which finds one without headers too.
        let (head, content) = part.split_at(head_length(part).unwrap_or(part.len()));
        let (headers, check) = HeaderList::parse(&text_of(head));
        check.map_err(|cause| format!("in a body part, {cause}"))?;
        let content_type = headers.values("Content-Type").next().unwrap_or("text/plain");
        let labels = (content_type, headers.values("Content-ID").next());
        if let Some(found) = walk(labels, content, depth, is_wanted)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

fn split<'a>(body: &'a [u8], boundary: &str) -> Result<Vec<&'a [u8]>, Malformed> {
    let delimiter = ["--", boundary].concat();
    let (mut parts, mut start) = (Vec::new(), None);
    for at in memmem::find_iter(body, &delimiter) {
        let (before, after) = (&body[..at], &body[at + delimiter.len()..]);
        let closes = after.starts_with(b"--");
        let starts_line = before.last().is_none_or(|&byte| byte == b'\n');
        let is_whole = closes || after.first().is_some_and(u8::is_ascii_whitespace);
        if !starts_line || !is_whole {
            continue;
        }
        if let Some(part) = start.and_then(|start| before.get(start..)) {
            parts.push(part.strip_suffix(b"\r\n").or(part.strip_suffix(b"\n")).unwrap_or(part));
        }
        if closes {
            return Ok(parts);
        } else if parts.len() == MAX_PARTS {
            return Err("the multipart body has too many parts".into());
        }
        start = Some(at + delimiter.len());
    }
    Err("the multipart body does not end with its closing boundary".into())
}
