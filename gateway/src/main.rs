//! The `minibar` command.

mod admin;
mod client;
mod demo;
mod problem;
mod proxy;
mod reload;
mod routes;
mod server;
mod upstream;

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use minibar_config::{Config, Loaded};
use serde_json::json;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An HTTP caching gateway for slow, metered supplier APIs.
#[derive(Parser)]
#[command(name = "minibar", version)]
enum Command {
    /// Run the gateway in the foreground.
    Run {
        #[arg(long, required_unless_present = "upstream", conflicts_with_all = ["upstream", "ttl", "listen"])]
        config: Option<PathBuf>,
        /// Cache GET and HEAD from this URL, with no config file.
        #[arg(long, requires = "ttl")]
        upstream: Option<String>,
        #[arg(long)]
        ttl: Option<String>,
        #[arg(long, default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
    },
    /// Report every mistake in a config file.
    Check {
        #[arg(long)]
        config: PathBuf,
    },
    /// Run a gateway in front of a built-in hotel supplier.
    Demo,
    /// End cached entries on every node.
    Purge(client::PurgeArgs),
    /// Show how a request is keyed, or where the keys of two differ.
    Explain(client::ExplainArgs),
    /// Show a node's counters.
    Stats(client::Admin),
    /// Print the JSON Schema of the config, for editors.
    Schema,
}

fn load(file: &Path) -> anyhow::Result<Config> {
    let Loaded { config, warnings } = Config::load(file)?;
    warnings.lines().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(config)
}

/// A config of one cached route, with the admin API on its usual port if that is free.
fn one_route(listen: SocketAddr, url: &str, cache: &serde_json::Value) -> anyhow::Result<Config> {
    let config = json!({
        "listen": listen,
        "admin": {"listen": server::free_address(9090)?},
        "upstreams": {"default": {"url": url}},
        "routes": [{"name": "default", "upstream": "default", "cache": cache}],
    });
    Ok(Config::parse(&config.to_string())?.config)
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run { config: Some(file), .. } => server::run(load(&file)?, Some(file), |_, _| {}),
        Command::Run { upstream, ttl, listen, .. } => server::run(
            one_route(listen, &upstream.unwrap_or_default(), &json!({"ttl": ttl}))?,
            None,
            |_, _| {},
        ),
        Command::Check { config } => {
            load(&config).map(|_| println!("{} is valid", config.display()))
        }
        Command::Demo => demo::run(),
        Command::Purge(purge) => purge.run(),
        Command::Explain(explain) => explain.run(),
        Command::Stats(admin) => admin.stats(),
        Command::Schema => Ok(writeln!(std::io::stdout(), "{:#}", minibar_config::json_schema())?),
    }
}

fn main() -> ExitCode {
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}
