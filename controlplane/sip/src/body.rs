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
        match (self.body(), self.header("Content-Type")) {
            ([], _) => Ok(None),
            (_, None) => Err("there is a body but no Content-Type header".into()),
            (body, Some(content_type)) => find(content_type, body, media_type, MAX_DEPTH),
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

fn find<'a>(
    content_type: &str,
    body: &'a [u8],
    wanted: &str,
    depth: usize,
) -> Result<Option<&'a [u8]>, Malformed> {
    let media_type = header::bare(content_type);
    let is_wanted = media_type.eq_ignore_ascii_case(wanted);
    if is_wanted || !media_type.get(..10).is_some_and(|top| top.eq_ignore_ascii_case("multipart/"))
    {
        return Ok(is_wanted.then_some(body));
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
        if let Some(found) = find(content_type, content, wanted, depth)? {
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
