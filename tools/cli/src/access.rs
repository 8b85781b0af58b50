//! How to reach a deployment: its URL, its users and its certificates.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use redis::{
    ClientTlsConfig, Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisConnectionInfo, TlsCertificates,
};

use crate::text::shell_word;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, clap::Args)]
pub struct Access {
    /// Any node or Sentinel: redis://[user:password@]host[:port][/db], rediss://... or unix://path
    url: String,
    /// The ACL user, if the URL names none
    #[arg(long)]
    user: Option<String>,
    /// The password, if the URL has none
    #[arg(long, env = "REDISCLI_AUTH", hide_env_values = true)]
    password: Option<String>,
    /// The name of the primary, if a Sentinel watches several
    #[arg(long, value_name = "NAME")]
    pub primary: Option<String>,
    /// The Sentinel's user, if it is not the nodes'
    #[arg(long, requires = "sentinel_password")]
    sentinel_user: Option<String>,
    /// The Sentinel's password, if it is not the nodes'
    #[arg(long, env = "APPROX_SENTINEL_AUTH", hide_env_values = true)]
    sentinel_password: Option<String>,
    /// The authority to trust for rediss:// [default: the system's]
    #[arg(long, value_name = "PEM")]
    cacert: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "PEM", requires = "key")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "cert")]
    key: Option<PathBuf>,
    /// Accept any server certificate
    #[arg(long)]
    insecure: bool,
}

/// Whose user and password to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Login {
    Node,
    /// Its own if it has any, and otherwise none.
    Sentinel,
}

impl Access {
    fn seed(&self) -> Result<ConnectionInfo> {
        // The error must not repeat the URL, which may hold a password.
        let refused =
            |_| anyhow!("the URL must be redis://host:port, rediss://host:port or unix://path");
        self.url.as_str().into_connection_info().map_err(refused)
    }

    pub fn seed_address(&self) -> Result<ConnectionAddr> {
        Ok(self.seed()?.addr().clone())
    }

    pub fn db(&self) -> Result<u32> {
        self.seed()?.redis_settings().db().try_into().context("the URL's database is out of range")
    }

    /// Another node is reached as the first one was, with TLS or without.
    pub fn address(&self, host: &str, port: u16) -> ConnectionAddr {
        match self.url.starts_with("rediss:") {
            true => ConnectionAddr::TcpTls {
                host: host.into(),
                port,
                insecure: false,
                tls_params: None,
            },
            false => ConnectionAddr::Tcp(host.into(), port),
        }
    }

    /// The arguments that reach this deployment again, less any password.
    pub fn arguments(&self) -> String {
        let (scheme, rest) = self.url.split_once("://").unwrap_or(("redis", &self.url));
        let place = rest
            .rsplit_once('@')
            .map_or(rest, |(_, place)| place)
            .split('?')
            .next()
            .unwrap_or_default();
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
        let files = [("cacert", &self.cacert), ("cert", &self.cert), ("key", &self.key)];
        let options = texts.into_iter().chain(
            files.map(|(name, path)| (name, path.as_deref().and_then(|path| path.to_str()))),
        );
        let options =
            options.filter_map(|(name, value)| Some(format!(" --{name} {}", shell_word(value?))));
        let insecure = self.insecure.then(|| " --insecure".into());
        [shell_word(&format!("{scheme}://{place}"))]
            .into_iter()
            .chain(options)
            .chain(insecure)
            .collect()
    }

    pub fn connect(&self, address: &ConnectionAddr, login: Login) -> Result<Connection> {
        let (seed, mut address) = (self.seed()?, address.clone());
        let given = seed.redis_settings();
        let (user, password, db) = match login {
            Login::Node => (
                given.username().or(self.user.as_deref()),
                given.password().or(self.password.as_deref()),
                given.db(),
            ),
            Login::Sentinel => {
                (self.sentinel_user.as_deref(), self.sentinel_password.as_deref(), 0)
            }
        };
        let mut settings = RedisConnectionInfo::default().set_skip_set_lib_name().set_db(db);
        if let Some(user) = user {
            // A `nopass` user takes any password, and without one the client would skip AUTH.
            settings = settings.set_username(user).set_password("");
        }
        if let Some(password) = password {
            settings = settings.set_password(password);
        }
        let uses_tls = match &mut address {
            ConnectionAddr::TcpTls { insecure, .. } => {
                *insecure |= self.insecure;
                true
            }
            _ => false,
        };
        let info = address.into_connection_info()?.set_redis_settings(settings);
        let client = match uses_tls {
            true => redis::Client::build_with_tls(info, self.certificates()?)?,
            false => redis::Client::open(info)?,
        };
        client.get_connection_with_timeout(CONNECT_TIMEOUT).map_err(|error| anyhow!("{error}"))
    }

    fn certificates(&self) -> Result<TlsCertificates> {
        let read = |path: &Option<PathBuf>| {
            let read = |path: &PathBuf| {
                std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
            };
            path.as_ref().map(read).transpose()
        };
        let pair = read(&self.cert)?.zip(read(&self.key)?);
        let client_tls =
            pair.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        Ok(TlsCertificates { client_tls, root_cert: read(&self.cacert)? })
    }
}
