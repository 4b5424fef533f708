//! The flags that say where a cluster is, for `chela gateway` and for its `backup` and `restore`.

use std::path::PathBuf;

use chela_server::Settings;

#[derive(clap::Args)]
#[group(id = "cluster")]
#[command(next_help_heading = "Several gateways as one")]
pub struct Args {
    /// The NATS servers that hold the cluster, such as tls://nats1:4222,tls://nats2:4222
    #[arg(long, value_name = "URLS", value_delimiter = ',', global = true)]
    nats: Option<Vec<String>>,
    /// A NATS .creds file, or a file with an nkey seed, USER:PASSWORD or a token
    #[arg(long, value_name = "FILE", global = true)]
    nats_credentials: Option<PathBuf>,
    /// The PEM certificate of those servers' issuer [default: the system's issuers]
    #[arg(long, value_name = "FILE", global = true)]
    nats_ca: Option<PathBuf>,
    /// A PEM certificate to show them
    #[arg(long, value_name = "FILE", global = true)]
    nats_cert: Option<PathBuf>,
    /// The PEM private key of --nats-cert
    #[arg(long, value_name = "FILE", global = true)]
    nats_key: Option<PathBuf>,
    /// Starts the names of the cluster's streams and subjects [default: chela]
    #[arg(long, value_name = "NAME", global = true)]
    nats_name: Option<String>,
    /// How many servers hold a new cluster's streams [default: 3, or 1 on a lone server]
    #[arg(long, value_name = "N", global = true)]
    nats_replicas: Option<usize>,
}

impl Args {
    pub fn over(self, mut settings: Settings) -> Settings {
        settings.nats = self.nats.unwrap_or(settings.nats);
        settings.nats_credentials = self.nats_credentials.or(settings.nats_credentials);
        settings.nats_ca = self.nats_ca.or(settings.nats_ca);
        settings.nats_cert = self.nats_cert.or(settings.nats_cert);
        settings.nats_key = self.nats_key.or(settings.nats_key);
        settings.nats_name = self.nats_name.or(settings.nats_name);
        settings.nats_replicas = self.nats_replicas.or(settings.nats_replicas);
        settings
    }
}
