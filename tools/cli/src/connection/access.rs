//! How to reach a deployment: its URL, its users and its certificates.

use std::net::ToSocketAddrs;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use redis::{Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};

use super::node::Node;
use super::target::{HEADING, Target};
use super::tls::{self, Certificates};
use crate::output::text::shell_word;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, clap::Args)]
pub struct Access {
    #[command(flatten)]
    pub target: Target,
    /// The ACL user, if the URL names none
    #[arg(long, help_heading = HEADING)]
    user: Option<String>,
    /// The password, if the URL has none
    #[arg(
        short = 'a',
        long,
        alias = "pass",
        env = "REDISCLI_AUTH",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    password: Option<String>,
    /// The name of the primary, if a Sentinel watches several
    #[arg(long, value_name = "NAME", help_heading = HEADING)]
    pub primary: Option<String>,
    /// The Sentinel's user, if it is not the nodes'
    #[arg(long, requires = "sentinel_password", help_heading = HEADING)]
    sentinel_user: Option<String>,
    /// The Sentinel's password, if it is not the nodes'
    #[arg(long, env = "APPROX_SENTINEL_AUTH", hide_env_values = true, allow_hyphen_values = true, help_heading = HEADING)]
    sentinel_password: Option<String>,
    #[command(flatten)]
    certificates: Certificates,
    /// redis-cli's, which scripts often give with -a
    #[arg(long, hide = true)]
    no_auth_warning: bool,
}

/// The server was reached, but did not let this user in.
#[derive(Debug)]
pub struct LoginRefused(&'static str);

impl std::fmt::Display for LoginRefused {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.0)
    }
}

impl std::error::Error for LoginRefused {}

impl Access {
    /// No error repeats any part of the URL, which may hold a password.
    fn seed(&self) -> Result<ConnectionInfo> {
        let refused = |_| {
            anyhow!(
                "the server must be host:port, a socket's path, or a URL such as redis://host:port or rediss://host:port"
            )
        };
        let url = self.target.url()?;
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        // The start of such a password would be taken for the host, and looked up and printed.
        let is_ambiguous =
            rest.rsplit_once('@').is_some_and(|(login, _)| login.contains(['/', '?', '#']));
        ensure!(
            !is_ambiguous || scheme.to_lowercase().contains("unix"),
            "in a URL's password, write / as %2F, ? as %3F and # as %23, or use --password"
        );
        url.as_str().into_connection_info().map_err(refused)
    }

    pub fn seed_address(&self) -> Result<ConnectionAddr> {
        Ok(match self.seed()?.addr().clone() {
            ConnectionAddr::Tcp(host, port) if self.target.tls => {
                ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
            }
            ConnectionAddr::Unix(_) if self.target.tls => {
                bail!("--tls needs a host, and not a socket")
            }
            address => address,
        })
    }

    pub fn db(&self) -> Result<u32> {
        let in_url = self.seed()?.redis_settings().db().try_into();
        self.target.db.map_or(in_url, Ok).context("the URL's database is out of range")
    }

    /// Another node is reached as the first one was, with TLS or without.
    pub fn address(&self, host: &str, port: u16) -> Result<ConnectionAddr> {
        let ConnectionAddr::TcpTls { host: seed, insecure, .. } = self.seed_address()? else {
            return Ok(ConnectionAddr::Tcp(host.into(), port));
        };
        // Azure announces its nodes by the IP of the one hostname that their certificate has.
        let host = if resolves_to(&seed, host) { seed } else { host.into() };
        Ok(ConnectionAddr::TcpTls { host, port, insecure, tls_params: None })
    }

    /// The URL, rebuilt without its user and its password.
    fn public_url(&self) -> Result<String> {
        let db = Some(self.db()?).filter(|&db| db > 0);
        let over_tcp = |scheme: &str, host: &str, port: u16| {
            let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
            format!("{scheme}://{host}:{port}{}", db.map_or(String::new(), |db| format!("/{db}")))
        };
        Ok(match self.seed_address()? {
            ConnectionAddr::Tcp(host, port) => over_tcp("redis", &host, port),
            ConnectionAddr::TcpTls { host, port, insecure, .. } => {
                over_tcp("rediss", &host, port) + if insecure { "#insecure" } else { "" }
            }
            socket => {
                format!("unix://{socket}{}", db.map_or(String::new(), |db| format!("?db={db}")))
            }
        })
    }

    /// The arguments that reach this deployment again, less any password.
    pub fn arguments(&self) -> String {
        let seed = self.seed().ok();
        let user = seed
            .as_ref()
            .and_then(|seed| seed.redis_settings().username())
            .or(self.user.as_deref());
        let texts = [
            ("user", user),
            ("primary", self.primary.as_deref()),
            ("sentinel-user", self.sentinel_user.as_deref()),
        ];
        let options = texts.into_iter().chain(self.certificates.files());
        let options =
            options.filter_map(|(name, value)| Some(format!(" --{name} {}", shell_word(value?))));
        let insecure = self.certificates.insecure.then(|| " --insecure".into());
        [shell_word(&self.public_url().unwrap_or_default())]
            .into_iter()
            .chain(options)
            .chain(insecure)
            .collect()
    }

    /// Connects, logs in, reads INFO and selects the URL's database. An error says which step failed.
    pub fn open(&self, address: &ConnectionAddr) -> Result<Node> {
        self.try_open(address).map_err(|error| tls::explained(error, address))
    }

    fn try_open(&self, address: &ConnectionAddr) -> Result<Node> {
        let seed = self.seed()?;
        let user = seed.redis_settings().username().or(self.user.as_deref());
        let password = seed.redis_settings().password().or(self.password.as_deref());
        let mut node = Node::new(address.to_string(), self.connect(address)?);
        let logged_in = log_in(&mut node, user, password).and_then(|()| node.refresh());
        // A Sentinel often has another password than its nodes, or none.
        if let Err(cause) = logged_in {
            let (user, password) =
                (self.sentinel_user.as_deref(), self.sentinel_password.as_deref());
            let as_sentinel = log_in(&mut node, user, password).and_then(|()| node.refresh());
            match as_sentinel {
                Ok(()) if node.mode() == "sentinel" => {}
                _ if cause.to_string().starts_with("NOAUTH") => {
                    bail!(LoginRefused("it needs a password (NOAUTH)"))
                }
                _ => return Err(cause),
            }
        }
        if node.mode() != "sentinel" {
            node.select(self.db()?)?;
        }
        Ok(node)
    }

    fn connect(&self, address: &ConnectionAddr) -> Result<Connection> {
        let (mut address, settings) =
            (address.clone(), RedisConnectionInfo::default().set_skip_set_lib_name());
        let uses_tls = match &mut address {
            ConnectionAddr::TcpTls { insecure, .. } => {
                *insecure |= self.certificates.insecure;
                true
            }
            _ => false,
        };
        let info = address.into_connection_info()?.set_redis_settings(settings);
        let client = match uses_tls {
            true => redis::Client::build_with_tls(info, self.certificates.read()?)?,
            false => redis::Client::open(info)?,
        };
        client
            .get_connection_with_timeout(CONNECT_TIMEOUT)
            .map_err(|error| anyhow!("no connection: {error}"))
    }
}

fn resolves_to(hostname: &str, ip: &str) -> bool {
    let Ok(ip) = ip.parse::<std::net::IpAddr>() else { return false };
    (hostname, 0).to_socket_addrs().is_ok_and(|mut all| all.any(|address| address.ip() == ip))
}

fn log_in(node: &mut Node, user: Option<&str>, password: Option<&str>) -> Result<()> {
    // A `nopass` user takes any password.
    let Some(password) = password.or(user.map(|_| "")) else { return Ok(()) };
    match node.ask(&Vec::from_iter(["AUTH"].into_iter().chain(user).chain([password]))) {
        // The server's own words can repeat the password.
        Err(_) if node.is_connected() => bail!(LoginRefused("it refused the user or the password")),
        outcome => outcome.map(drop),
    }
}
