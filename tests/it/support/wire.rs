//! Reads and writes HTTP on a raw connection, as a client or a server. No HTTP library is involved,
//! so a test can send malformed or partial messages.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    sync::Arc,
};

use rustls::{ClientConnection, ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use super::{CertificateAuthority, PARTITION, WAIT_LIMIT};

trait Stream: Read + Write + Send {
    fn socket(&self) -> &TcpStream;
}

impl Stream for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl<Tls> Stream for StreamOwned<Tls, TcpStream>
where
    Self: Read + Write + Send,
{
    fn socket(&self) -> &TcpStream {
        &self.sock
    }
}

pub struct RawConnection(BufReader<Box<dyn Stream>>);

/// An HTTP request or response.
#[derive(Debug)]
pub struct Message {
    /// The request line or status line.
    pub line: String,
    /// Names are lowercased.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

/// Builds the head of an HTTP/1.1 request. `line` is the method and the target.
pub fn request_head(line: &str, headers: &[&str]) -> String {
    let headers = headers.join("\r\n") + if headers.is_empty() { "" } else { "\r\n" };
    format!("{line} HTTP/1.1\r\nHost: sidecar\r\n{headers}\r\n")
}

/// Returns the two header lines that a user route needs.
pub fn credentials(token: &str) -> String {
    format!("Authorization: Bearer {token}\r\ndata-partition-id: {PARTITION}")
}

/// Frames `data` as one chunk of a chunked body.
pub fn chunk(data: impl AsRef<[u8]>) -> Vec<u8> {
    let data = data.as_ref();
    [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat()
}

fn with_timeouts(socket: TcpStream) -> TcpStream {
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    socket.set_write_timeout(Some(WAIT_LIMIT)).unwrap();
    socket
}

impl RawConnection {
    fn over(stream: impl Stream + 'static) -> Self {
        Self(BufReader::new(Box::new(stream)))
    }

    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self::accepted(TcpStream::connect(address).unwrap(), None)
    }

    /// Fails unless the server's certificate is from `authority`.
    pub fn connect_tls(address: SocketAddr, authority: &CertificateAuthority) -> io::Result<Self> {
        let mut socket = with_timeouts(TcpStream::connect(address)?);
        let mut tls =
            ClientConnection::new(authority.client_config(), address.ip().into()).unwrap();
        tls.complete_io(&mut socket)?;
        Ok(Self::over(StreamOwned::new(tls, socket)))
    }

    pub(super) fn accepted(socket: TcpStream, tls: Option<Arc<ServerConfig>>) -> Self {
        match tls.map(|config| ServerConnection::new(config).unwrap()) {
            Some(tls) => Self::over(StreamOwned::new(tls, with_timeouts(socket))),
            None => Self::over(with_timeouts(socket)),
        }
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())?;
        self.0.get_mut().flush()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes).unwrap();
        self
    }

    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<u8> {
        self.try_take(count).unwrap()
    }

    fn try_take(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let whole = line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?;
        Ok(whole.into())
    }

    fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_lowercase(), value.trim().into()));
        }
        Ok(fields)
    }

    fn try_head(&mut self) -> io::Result<Message> {
        Ok(Message {
            line: self.line()?,
            headers: self.fields()?,
            body: Vec::new(),
        })
    }

    /// Reads a message's head, and leaves the body unread.
    #[track_caller]
    pub fn head(&mut self) -> Message {
        self.try_head().unwrap()
    }

    /// Reads a whole message. Its body is read only if it has a `Content-Length` or is chunked.
    pub fn try_message(&mut self) -> io::Result<Message> {
        let mut message = self.try_head()?;
        if message.header("transfer-encoding").ends_with("chunked") {
            while let size @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap() {
                message.body.extend(self.try_take(size)?);
                self.line()?;
            }
            self.fields()?;
        } else if let Ok(length) = message.header("content-length").parse() {
            message.body = self.try_take(length)?;
        }
        Ok(message)
    }

    #[track_caller]
    pub fn message(&mut self) -> Message {
        self.try_message().unwrap()
    }

    /// Closes the connection at once. Dropping it may not, because a child process that another
    /// test is spawning can briefly hold a copy of the socket.
    pub fn close(self) {
        // The other end may have reset it already.
        let _ = self.0.get_ref().socket().shutdown(Shutdown::Write);
    }

    /// Shuts down the sending side, and returns what arrives until the other end closes too.
    #[track_caller]
    pub fn shut_down_and_read(&mut self) -> String {
        self.0.get_ref().socket().shutdown(Shutdown::Write).unwrap();
        self.read_until_closed()
    }

    /// Reads until the other end closes, and panics if it does not.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> String {
        let mut bytes = Vec::new();
        let ended = self.0.read_to_end(&mut bytes).map_err(|error| error.kind());
        assert_ne!(
            ended,
            Err(ErrorKind::WouldBlock),
            "the connection stayed open"
        );
        String::from_utf8_lossy(&bytes).into()
    }
}

impl Message {
    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.headers.iter().filter(|(found, _)| found == name);
        named.map(|(_, value)| value.as_str()).collect()
    }

    /// Joins the header's values with commas. A missing header gives an empty string.
    pub fn header(&self, name: &str) -> String {
        self.all(name).join(", ")
    }

    pub fn status(&self) -> u16 {
        self.line[9..12].parse().unwrap()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{}", self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.header("content-type"), "application/json");
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Returns the `detail` of an error response that the sidecar generated.
    #[track_caller]
    pub fn detail(&self) -> String {
        self.json()["detail"].as_str().unwrap().into()
    }
}
