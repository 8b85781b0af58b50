//! Certificates: reading them, and saying why one cannot be used.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use redis::{ClientTlsConfig, ConnectionAddr, TlsCertificates};

use super::target::HEADING;

/// Words of a rustls error, and what they mean to an operator.
const CAUSES: [(&str, &str); 11] = [
    (
        "UnsupportedCertVersion",
        "a certificate is of X.509 version 1, as from Redis's gen-test-certs.sh, and the tool needs version 3. Make it again with an extension, such as subjectAltName",
    ),
    (
        "UnknownIssuer",
        "the server's certificate is from an authority that is not trusted. Give it with --cacert",
    ),
    (
        "BadSignature",
        "the server's certificate is not signed by the authority that is trusted. Give the right one with --cacert",
    ),
    (
        "CaUsedAsEndEntity",
        "the server's certificate is an authority's. Give the server one of its own, or use --insecure",
    ),
    (
        "not valid for name",
        "the server's certificate is for another name. Connect by a name in its subjectAltName, or use --insecure",
    ),
    ("certificate expired", "the server's certificate has expired"),
    ("not valid yet", "the server's certificate is not valid yet"),
    ("CertificateRequired", "the server wants a client certificate. Give --cert and --key"),
    ("UnknownCA", "the server does not trust the authority of the certificate in --cert"),
    ("KeyMismatch", "the key in --key is not that of the certificate in --cert"),
    ("InvalidContentType", "the server does not answer in TLS on this port"),
];

#[derive(Clone, clap::Args)]
pub struct Certificates {
    /// The authority to trust for rediss:// [default: the system's]
    #[arg(long, value_name = "PEM", help_heading = HEADING)]
    cacert: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "PEM", requires = "key", help_heading = HEADING)]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "cert", help_heading = HEADING)]
    key: Option<PathBuf>,
    /// Accept any server certificate
    #[arg(long, help_heading = HEADING)]
    pub insecure: bool,
}

fn read_pem(path: &Path, label: &str) -> Result<Vec<u8>> {
    let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = String::from_utf8_lossy(&pem);
    ensure!(
        text.contains(&format!("{label}-----")),
        "{} holds no {} in PEM form",
        path.display(),
        label.to_lowercase()
    );
    ensure!(
        label == "CERTIFICATE" || !text.contains("ENCRYPTED"),
        "the key in {} is encrypted. Decrypt it with openssl pkey",
        path.display()
    );
    Ok(pem)
}

impl Certificates {
    pub fn read(&self) -> Result<TlsCertificates> {
        let root_cert = self.cacert.as_deref().map(|path| read_pem(path, "CERTIFICATE"));
        let mut read = TlsCertificates { client_tls: None, root_cert: root_cert.transpose()? };
        if let (Some(cert), Some(key)) = (&self.cert, &self.key) {
            read.client_tls = Some(ClientTlsConfig {
                client_cert: read_pem(cert, "CERTIFICATE")?,
                client_key: read_pem(key, "PRIVATE KEY")?,
            });
        }
        Ok(read)
    }

    /// Each option's name, with its file.
    pub fn files(&self) -> [(&'static str, Option<&str>); 3] {
        [("cacert", &self.cacert), ("cert", &self.cert), ("key", &self.key)]
            .map(|(name, path)| (name, path.as_deref().and_then(Path::to_str)))
    }
}

/// Puts the cause in front of an error of TLS. Any other error stays as it is.
pub fn explained(error: anyhow::Error, address: &ConnectionAddr) -> anyhow::Error {
    let text = format!("{error:#}");
    match address {
        ConnectionAddr::TcpTls { .. } if text.contains("no answer in") => {
            return anyhow!("{text}, or it takes no TLS on this port");
        }
        ConnectionAddr::Tcp(..) if text.contains("reset by peer") => {
            return anyhow!("{text}. If the server wants TLS, give --tls");
        }
        _ => {}
    }
    match CAUSES.iter().find(|(words, _)| text.contains(words)) {
        Some((_, cause)) => anyhow!("{cause} ({text})"),
        None => error,
    }
}
