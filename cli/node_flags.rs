//! The flags that `run`, `pair`, `doctor` and `service install` share.

use chela_agent::Config;
use chela_agent::identity::KeyStoreChoice;
use chela_capabilities::devices::Device;
use chela_capabilities::system::ExecMode;
use serde::de::{DeserializeOwned, IntoDeserializer, value};

use crate::connection::GatewayArgs;

#[derive(clap::Args, Debug, Clone, Default)]
pub struct NodeArgs {
    /// What a gateway may run: off, locked, ask or full [default: ask]
    #[arg(long, env = "CHELA_EXEC", value_name = "MODE", value_parser = named::<ExecMode>)]
    exec: Option<ExecMode>,
    /// Turn on any of camera, screen, mic, location and input (mouse and keyboard, which needs
    /// screen and equals --exec full); with no list, turn them all off
    #[arg(long, env = "CHELA_ENABLE", value_name = "LIST", value_delimiter = ',', num_args = 0..=1, value_parser = named::<Device>)]
    enable: Option<Vec<Device>>,
    /// Declare only these commands
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    commands: Option<Vec<String>>,
    /// The name that operators see [default: the host name]
    #[arg(long, env = "CHELA_DISPLAY_NAME", value_name = "NAME")]
    display_name: Option<String>,
    /// An instance id for the gateway to show; pairing goes by the key, not by this
    #[arg(long, value_name = "ID")]
    node_id: Option<String>,
    #[command(flatten)]
    key_store: KeyStoreArg,
    #[command(flatten)]
    gateway: GatewayArgs,
}

#[derive(clap::Args, Debug, Clone, Default)]
pub struct KeyStoreArg {
    /// Where a new key is kept: auto, keyring or file [default: auto]
    #[arg(long, global = true, env = "CHELA_KEY_STORE", value_name = "STORE", value_parser = named::<KeyStoreChoice>)]
    pub key_store: Option<KeyStoreChoice>,
}

/// Reads a value by the name that it has in `config.toml`.
pub fn named<T: DeserializeOwned>(name: &str) -> Result<T, String> {
    T::deserialize(name.trim().into_deserializer())
        .map_err(|error: value::Error| error.to_string().replacen("variant", "value", 1))
}

impl NodeArgs {
    /// The flags and the environment, as a layer over `config.toml`.
    pub fn to_config(&self) -> Config {
        let args = self.clone();
        let mut config = args.gateway.to_config();
        config.exec = args.exec;
        config.enable = args.enable;
        config.commands =
            args.commands.map(|names| names.iter().map(|name| name.trim().into()).collect());
        config.display_name = args.display_name;
        config.node_id = args.node_id;
        config.key_store = args.key_store.key_store;
        config
    }
}
