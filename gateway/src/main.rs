//! The `minibar` command.

mod admin;
mod commands;
mod demo;
mod downstream;
mod framing;
mod http2;
mod problem;
mod proxy;
mod reload;
mod routes;
mod server;
mod spelling;
mod telemetry;
mod tls;
mod upstream;
mod wire;

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use minibar_config::{Config, Loaded};
use serde_json::json;

use crate::commands::{eprint_line, print_line};
use crate::server::Launch;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An HTTP caching gateway for slow, metered supplier APIs.
#[derive(Parser)]
#[command(name = "minibar", version)]
enum Command {
    /// Run the gateway in the foreground.
    #[command(group = clap::ArgGroup::new("policy").multiple(true))]
    Run {
        #[arg(long, required_unless_present = "upstream", conflicts_with_all = ["upstream", "ttl", "shadow", "listen"])]
        config: Option<PathBuf>,
        /// Cache GET and HEAD from this URL, with no config file.
        #[arg(long, requires = "policy")]
        upstream: Option<String>,
        #[arg(long, group = "policy")]
        ttl: Option<String>,
        /// Pass every request on, POST too, and report what caching would do. `--ttl` defaults to 60s.
        #[arg(long, group = "policy")]
        shadow: bool,
        #[arg(long, default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
        /// Take over the sockets of a running gateway. Send that gateway SIGQUIT to hand them over.
        #[arg(long, requires = "config")]
        upgrade: bool,
    },
    /// Report every mistake in a config file.
    Check {
        #[arg(long)]
        config: PathBuf,
    },
    /// Run a gateway in front of a built-in hotel supplier.
    Demo {
        /// Run only the supplier, on this address.
        #[arg(long, value_name = "ADDRESS")]
        supplier: Option<SocketAddr>,
    },
    /// Remove cached entries from every node.
    Purge(commands::PurgeArgs),
    /// Show how a request is keyed, or where the keys of two differ.
    Explain(commands::ExplainArgs),
    /// Show a node's counters.
    Stats(commands::AdminClient),
    /// Show how right the fleet's hits are, and which settings to change.
    Report(commands::AdminClient),
    /// List the fleet's hot keys.
    Hot(commands::AdminClient),
    /// Fetch a file's requests into the cache.
    Warm(commands::WarmArgs),
    /// Succeed if a node is ready for requests.
    Ready(commands::AdminClient),
    /// Make a client key, and print it with its line for the config.
    Key(commands::KeyArgs),
    /// Print the JSON Schema of the config, for editors.
    Schema,
    /// Print completions for a shell.
    Completions { shell: clap_complete::Shell },
}

/// Reads and checks a config file, and passes each warning to `warn`.
fn load_config(file: &Path, warn: impl Fn(String)) -> anyhow::Result<Config> {
    let Loaded { config, warnings } = Config::load(file)?;
    warnings.lines().for_each(warn);
    tls::check(&config)?;
    Ok(config)
}

fn print_warning(warning: String) {
    eprint_line(format_args!("warning: {warning}"));
}

/// A config of one cached route, with the admin API on its usual port if that is free.
fn single_route_config(
    listen: SocketAddr,
    url: &str,
    cache: &serde_json::Value,
) -> anyhow::Result<Config> {
    let config = json!({
        "listen": listen,
        "admin": {"listen": server::free_address(9090)?},
        "upstreams": {"default": {"url": url}},
        "routes": [{"name": "default", "upstream": "default", "cache": cache}],
    });
    Ok(Config::parse(&config.to_string())?.config)
}

/// The same in shadow mode. A trial must change nothing, so no failure makes the gateway hold back.
fn shadow_config(listen: SocketAddr, url: &str, ttl: &str) -> anyhow::Result<Config> {
    let cache = json!({"mode": "shadow", "ttl": ttl, "methods": ["GET", "HEAD", "POST", "QUERY"]});
    let mut config = single_route_config(listen, url, &cache)?;
    for upstream in config.upstreams.values_mut() {
        (upstream.breaker.failures, upstream.max_retry_after) = (u32::MAX, <_>::default());
        upstream.timeout = std::time::Duration::from_secs(600);
    }
    Ok(config)
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run { config: Some(file), upgrade, .. } => {
            let config = load_config(&file, print_warning)?;
            server::run(config, Launch { file: Some(file), upgrade }, |_, _| {})
        }
        Command::Run { upstream, ttl, listen, shadow: true, .. } => server::run(
            shadow_config(listen, &upstream.unwrap_or_default(), ttl.as_deref().unwrap_or("60s"))?,
            Launch::default(),
            |_, _| {},
        ),
        Command::Run { upstream, ttl, listen, .. } => server::run(
            single_route_config(listen, &upstream.unwrap_or_default(), &json!({"ttl": ttl}))?,
            Launch::default(),
            |_, _| {},
        ),
        Command::Check { config } => {
            load_config(&config, print_warning)?;
            print_line(format_args!("{} is valid", config.display()))
        }
        Command::Demo { supplier: Some(address) } => demo::run_supplier(address),
        Command::Demo { supplier: None } => demo::run(),
        Command::Purge(purge) => purge.run(),
        Command::Explain(explain) => explain.run(),
        Command::Stats(admin) => commands::stats(&admin),
        Command::Report(admin) => commands::report(&admin),
        Command::Hot(admin) => commands::hot(&admin),
        Command::Warm(warm) => warm.run(),
        Command::Ready(admin) => commands::ready(&admin),
        Command::Key(key) => key.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "minibar", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Schema => print_line(format_args!("{:#}", minibar_config::json_schema())),
    }
}

fn main() -> ExitCode {
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprint_line(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
