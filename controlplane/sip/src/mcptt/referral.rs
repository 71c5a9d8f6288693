//! A call or its end, as a REFER on a pre-established session asks for it (TS 24.379 6.2.4.2, 10.1.1.2.2).

use super::{Body, Info, ResourceList};
use crate::{Malformed, Message, header, random_token};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

impl Message {
    /// The request that a REFER's URI stands for, with the headers and body that are escaped in it.
    pub fn referral(&self) -> Result<Self, Malformed> {
        let value = self.header("Refer-To").ok_or("the Refer-To header is missing")?;
        let uri = match header::address(value) {
            uri if uri.starts_with("cid:") => {
                match self.read::<ResourceList>()?.unwrap_or_default().0.as_slice() {
                    [uri] => uri.clone(),
                    _ => {
                        return Err("the REFER needs a resource list with exactly one entry".into());
                    }
                }
            }
            uri => uri.into(),
        };
        let (target, headers) = uri.split_once('?').unwrap_or((&uri, ""));
        let method = header::parameter(target, "method").or(header::parameter(value, "method"));
        let mut request =
            Self::request(&method.unwrap_or("INVITE".into()).to_ascii_uppercase(), target);
        let mut body = Vec::new();
        for (name, value) in headers.split('&').filter_map(|pair| pair.split_once('=')) {
            if name.eq_ignore_ascii_case("body") {
                body = percent_decode_str(value).collect();
            } else {
                request = request.with(name, percent_decode_str(value).decode_utf8_lossy());
            }
        }
        let content_type = request.header("Content-Type").unwrap_or(Info::MEDIA_TYPE).to_string();
        Ok(request.with_body(&content_type, body))
    }

    /// Makes this a REFER for `request`, of which the named headers and the body are carried.
    #[must_use]
    pub fn with_referral(self, request: &Self, headers: &[&str]) -> Self {
        let refer = self.with("Refer-Sub", false).with("Supported", "norefersub");
        if request.method() != "INVITE" {
            return refer
                .with("Refer-To", format_args!("<{};method={}>", request.uri(), request.method()));
        }
        let body = String::from_utf8_lossy(request.body());
        let carried = headers
            .iter()
            .chain(&["Content-Type"])
            .filter_map(|&name| Some((name, request.header(name)?)));
        let pairs: Vec<_> = carried
            .chain([("body", &*body)])
            .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)))
            .collect();
        let id = format!("{}@list.invalid", random_token());
        refer
            .with("Refer-To", format_args!("<cid:{id}>"))
            .with("Content-ID", format_args!("<{id}>"))
            .with_parts([
                ResourceList(vec![format!("{}?{}", request.uri(), pairs.join("&"))]).part()
            ])
    }
}
