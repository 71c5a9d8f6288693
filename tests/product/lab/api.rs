//! The HTTP API on a plain socket. Every answer is checked against the server's OpenAPI document.

use super::{PATIENCE, Text};
use serde_json::Value;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

pub struct Reply {
    pub status: u16,
    pub head: Text,
    pub body: Vec<u8>,
}

impl Reply {
    /// `request` is a method and a path.
    pub fn to(port: u16, request: &str, token: &str, body: &[u8]) -> Self {
        Self::try_to(port, request, token, body).expect(request)
    }

    /// `None` if the server does not answer.
    pub fn try_to(port: u16, request: &str, token: &str, body: &[u8]) -> Option<Self> {
        let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", port)).ok()?);
        stream.get_ref().set_read_timeout(Some(PATIENCE)).ok()?;
        let head = format!(
            "{request} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {token}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        stream.get_mut().write_all(&[head.as_bytes(), body].concat()).ok()?;
        let mut head = Text(String::new());
        while !head.0.ends_with("\r\n\r\n") {
            stream.read_line(&mut head.0).ok().filter(|read| *read > 0)?;
        }
        let length = Text(head.0.to_lowercase())
            .after("content-length:", &['\r'])
            .map_or(Ok(0), |length| length.trim().parse());
        let mut body = vec![0; length.ok()?];
        stream.read_exact(&mut body).ok()?;
        Some(Self { status: head.status()?, head, body })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

pub struct Api {
    port: u16,
    document: Value,
    /// A hash of the document, which differs between releases.
    version: u64,
    /// The routes that have answered with success.
    driven: RefCell<BTreeSet<String>>,
}

thread_local! {
    /// Each schema that has been compiled, by its document's version and its text. That takes far longer than a request.
    static SCHEMAS: RefCell<BTreeMap<(u64, String), (boon::SchemaIndex, boon::Schemas)>> = RefCell::default();
}

fn fits(template: &str, path: &str) -> bool {
    let [wanted, given] = [template, path].map(|path| path.split('/').collect::<Vec<_>>());
    wanted.len() == given.len()
        && wanted
            .iter()
            .zip(given)
            .all(|(wanted, given)| wanted.starts_with('{') || *wanted == given)
}

impl Api {
    pub(super) fn new(port: u16) -> Self {
        let (reply, mut hasher) =
            (Reply::to(port, "GET /openapi.json", "", b""), DefaultHasher::new());
        hasher.write(reply.text().as_bytes());
        Self { port, document: reply.json(), version: hasher.finish(), driven: RefCell::default() }
    }

    /// Each route's method and path, with its description.
    pub fn routes(&self) -> impl Iterator<Item = (String, &Value)> {
        self.document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
            methods
                .as_object()
                .unwrap()
                .iter()
                .map(move |(method, route)| (format!("{} {path}", method.to_uppercase()), route))
        })
    }

    /// `request` is a method, and a path below `/api/v1/`.
    #[track_caller]
    pub fn send(&self, request: &str, body: impl AsRef<[u8]>) -> Reply {
        let request = request.replacen(' ', " /api/v1/", 1);
        let reply = Reply::to(self.port, &request, "token", body.as_ref());
        let (name, route) = self
            .routes()
            .find(|(name, _)| fits(name, request.split('?').next().unwrap()))
            .expect(&request);
        let status = if reply.status < 300 { reply.status.to_string() } else { "default".into() };
        let described =
            route["responses"].get(&status).unwrap_or_else(|| panic!("{name} has no {status}"));
        if let Some(schema) = described.pointer("/content/application~1json/schema") {
            self.validate(schema, &reply.json());
        }
        self.driven.borrow_mut().extend((reply.status < 300).then_some(name));
        reply
    }

    #[track_caller]
    fn validate(&self, schema: &Value, answer: &Value) {
        let compile = || {
            let (mut schema, mut schemas, mut compiler) =
                (schema.clone(), boon::Schemas::new(), boon::Compiler::new());
            schema["components"] = self.document["components"].clone();
            compiler.add_resource("urn:answer", schema).unwrap();
            (compiler.compile("urn:answer", &mut schemas).unwrap(), schemas)
        };
        let verdict = SCHEMAS.with_borrow_mut(|compiled| {
            let (index, schemas) =
                compiled.entry((self.version, schema.to_string())).or_insert_with(compile);
            schemas.validate(answer, *index).map_err(|error| format!("{error:#}"))
        });
        assert!(verdict.is_ok(), "{verdict:?}\n{answer}");
    }

    #[track_caller]
    pub fn ok(&self, request: &str, body: impl ToString) -> Value {
        let reply = self.send(request, body.to_string());
        assert!(reply.status < 300, "{request}: {} {}", reply.status, reply.text());
        reply.json()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), "")
    }

    /// One key of each item in a list, with IDs cut down to their user part.
    #[track_caller]
    pub fn column(&self, path: &str, key: &str) -> Vec<String> {
        let page = self.get(path);
        let items = page.as_object().unwrap().values().find_map(Value::as_array).unwrap();
        let short = |text: String| text.replace("sip:", "").replace("@example.org", "");
        items
            .iter()
            .map(|item| short(item[key].as_str().map_or(item[key].to_string(), Into::into)))
            .collect()
    }

    /// The status and the field of a refusal, such as `422 members[0]`.
    #[track_caller]
    pub fn refusal(&self, request: &str, body: impl ToString) -> String {
        let reply = self.send(request, body.to_string());
        format!("{} {}", reply.status, reply.json()["field"].as_str().unwrap_or_default())
            .trim()
            .into()
    }

    /// Checks that every route with one of these tags has been used with success.
    #[track_caller]
    pub fn has_driven(&self, tags: &[&str]) {
        let wanted =
            self.routes().filter(|(_, route)| tags.iter().any(|tag| route["tags"][0] == *tag));
        let missed: Vec<_> = wanted
            .map(|(name, _)| name)
            .filter(|name| !self.driven.borrow().contains(name))
            .collect();
        assert!(missed.is_empty(), "{missed:?}");
    }
}
