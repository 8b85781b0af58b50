//! The first node to connect to, as a URL, an address or redis-cli's options.

use std::ffi::OsString;

use anyhow::{Context, Result, ensure};

/// In the help, for every option of the connection.
pub const HEADING: &str = "Connection";

#[derive(Clone, clap::Args)]
pub struct Target {
    /// Any node or Sentinel: host:port, a socket's path, redis://[user:password@]host[:port][/db] or rediss://...
    #[arg(value_name = "SERVER")]
    first_word: Option<OsString>,
    /// The server's host, in place of SERVER [default with -p: 127.0.0.1]
    #[arg(short, long, value_parser = clap::builder::NonEmptyStringValueParser::new(), help_heading = HEADING)]
    host: Option<String>,
    /// Its port [default with -h: 6379]
    #[arg(short, long, help_heading = HEADING)]
    port: Option<u16>,
    /// Its socket, in place of SERVER
    #[arg(short, long, value_name = "PATH", conflicts_with_all = ["host", "port"], help_heading = HEADING)]
    socket: Option<String>,
    /// Its URL, in place of SERVER
    #[arg(short, long, value_name = "URL", conflicts_with_all = ["host", "port", "socket"], help_heading = HEADING)]
    uri: Option<String>,
    /// The database, in place of the URL's
    #[arg(short = 'n', long, value_name = "N", help_heading = HEADING)]
    pub db: Option<u32>,
    /// Connect by TLS, as with rediss://
    #[arg(long, help_heading = HEADING)]
    pub tls: bool,
}

fn host_and_port(host: &str, port: u16) -> String {
    let is_ipv6 = host.parse::<std::net::Ipv6Addr>().is_ok();
    if is_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

impl Target {
    fn by_options(&self) -> Option<String> {
        let host = self.host.as_deref().or(self.port.map(|_| "127.0.0.1"));
        let socket = self
            .socket
            .as_ref()
            .map(|path| if path.contains('/') { path.clone() } else { format!("./{path}") });
        host.map(|host| host_and_port(host, self.port.unwrap_or(6379)))
            .or(socket)
            .or(self.uri.clone())
    }

    /// If options name the server, the first word is the command's own.
    pub fn take_word(&mut self) -> Option<OsString> {
        self.by_options().and_then(|_| self.first_word.take())
    }

    pub fn url(&self) -> Result<String> {
        let word = self.first_word.as_ref().map(|word| word.to_string_lossy().into_owned());
        ensure!(
            word.is_none() || self.by_options().is_none(),
            "name the server once: as SERVER, or with -h, -p, -s or -u"
        );
        let text = word
            .or(self.by_options())
            .context("name a server: host:port, a socket's path or a URL")?;
        if text.contains("://") {
            return Ok(text);
        }
        let is_path = text.starts_with(['/', '.'])
            || !text.contains([':', '@']) && (text.contains('/') || text.ends_with(".sock"));
        if !is_path {
            return Ok(format!("redis://{text}"));
        }
        let path = std::path::absolute(&text)?;
        let escaped = |byte: &u8| match *byte {
            b'/' => "/".into(),
            byte => format!("%{byte:02X}"),
        };
        Ok(format!(
            "unix://{}",
            String::from_iter(path.as_os_str().as_encoded_bytes().iter().map(escaped))
        ))
    }
}
