//! The server's API, as the benchmarks use it.

use anyhow::{Context, Result, ensure};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

pub(crate) const TOKEN: &str = "bench";

#[derive(Clone, Copy)]
pub(crate) struct Http(pub(crate) SocketAddr);

impl Http {
    pub(crate) fn send(&self, method: &str, path: &str, body: &str) -> Result<TcpStream> {
        let mut stream = TcpStream::connect(self.0)?;
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        let head = format!("{method} {path} HTTP/1.0\r\nAuthorization: Bearer {TOKEN}");
        stream.write_all(
            format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )?;
        Ok(stream)
    }

    /// Makes a request, and returns the whole response, which must be a success.
    pub(crate) fn ask(&self, method: &str, path: &str, body: &str) -> Result<String> {
        let mut response = String::new();
        self.send(method, path, body)?.read_to_string(&mut response)?;
        ensure!(response.starts_with("HTTP/1.0 2"), "{method} {path} got {response}");
        Ok(response)
    }

    /// Makes a request, and returns the response's status.
    pub(crate) fn status(&self, method: &str, path: &str, body: &str) -> Result<u16> {
        let mut response = String::new();
        self.send(method, path, body)?.read_to_string(&mut response)?;
        Ok(response.split(' ').nth(1).context("there is no answer")?.parse()?)
    }

    pub(crate) fn json(&self, method: &str, path: &str, body: &str) -> Result<serde_json::Value> {
        let response = self.ask(method, path, body)?;
        let (_, body) = response.split_once("\r\n\r\n").context("the answer has no body")?;
        Ok(if body.is_empty() { serde_json::Value::Null } else { serde_json::from_str(body)? })
    }

    pub(crate) fn milliseconds(&self, method: &str, path: &str, body: &str) -> Result<f64> {
        let start = Instant::now();
        self.ask(method, path, body).map(|_| 1000.0 * start.elapsed().as_secs_f64())
    }
}
