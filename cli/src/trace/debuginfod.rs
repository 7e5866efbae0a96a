//! Fetches debug files from the servers in `DEBUGINFOD_URLS`, into the cache that gdb uses too.
//! Without that variable, nothing here does anything.

use std::cell::{OnceCell, RefCell};
use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use ureq::Agent;
use ureq::tls::{Certificate, TlsConfig};

use crate::regular_file;

const CONNECTING: Duration = Duration::from_secs(10);
/// The default of `DEBUGINFOD_TIMEOUT`: a server may have to unpack a package first.
const SILENT_SECONDS: u64 = 90;
const DOWNLOADING: Duration = Duration::from_secs(600);
const LARGEST_FILE: u64 = 8 << 30;

pub(super) struct Servers {
    /// Those that have not failed.
    urls: RefCell<Vec<String>>,
    agent: OnceCell<Agent>,
}

impl Default for Servers {
    fn default() -> Self {
        let list = env::var("DEBUGINFOD_URLS").unwrap_or_default();
        // The list may also hold words such as `ima:enforcing`.
        let urls = list.split_whitespace().filter(|it| !it.starts_with("ima:"));
        Self {
            urls: RefCell::new(urls.map(|it| it.trim_end_matches('/').into()).collect()),
            agent: OnceCell::new(),
        }
    }
}

impl Servers {
    /// `id` is a build ID in hexadecimal. Only a file that `accept` takes goes into the cache.
    pub fn fetch<T>(&self, id: &str, accept: impl Fn(&File) -> Option<T>) -> Option<T> {
        let mut urls = self.urls.borrow_mut();
        (!urls.is_empty() && !id.is_empty()).then_some(())?;
        let cached = cache().map(|folder| folder.join(id).join("debuginfo"));
        let mut found = (cached.as_ref()).and_then(|it| accept(&regular_file::open(it).ok()?));
        urls.retain(|url| {
            if found.is_some() {
                return true;
            }
            let outcome = self.download(url, id, cached.as_ref());
            match &outcome {
                Ok(Some(file)) => found = accept(file.as_file()),
                Ok(None) => {}
                Err(error) => say(format_args!("no more debug files from {url}: {error:#}")),
            }
            let has_answered = outcome.is_ok();
            if let (Some(_), Ok(Some(file)), Some(path)) = (&found, outcome, &cached) {
                let _ = file.persist(path);
            }
            has_answered
        });
        found
    }

    /// `None` if the server does not have it.
    fn download(
        &self,
        url: &str,
        id: &str,
        cached: Option<&PathBuf>,
    ) -> Result<Option<NamedTempFile>> {
        let request = self
            .agent
            .get_or_init(agent)
            .get(format!("{url}/buildid/{id}/debuginfo"));
        let mut response = match request.call() {
            Err(ureq::Error::StatusCode(404)) => return Ok(None),
            outcome => outcome?,
        };
        say(format_args!(
            "fetching the debug file of build {id} from {url}"
        ));
        let in_cache = cached.and_then(|path| {
            let folder = path.parent()?;
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .ok()?;
            NamedTempFile::new_in(folder).ok()
        });
        let mut file = in_cache
            .map_or_else(NamedTempFile::new, Ok)
            .context("cannot create a file")?;
        let mut body = response
            .body_mut()
            .with_config()
            .limit(LARGEST_FILE)
            .reader();
        io::copy(&mut body, &mut file)?;
        Ok(Some(file))
    }
}

fn cache() -> Option<PathBuf> {
    let below =
        |name, rest| Some(PathBuf::from(env::var_os(name).filter(|it| !it.is_empty())?).join(rest));
    below("DEBUGINFOD_CACHE_PATH", "")
        .or_else(|| below("XDG_CACHE_HOME", "debuginfod_client"))
        .or_else(|| below("HOME", ".cache/debuginfod_client"))
}

#[allow(
    deprecated,
    reason = "the other provider takes minutes to build, for public files"
)]
fn agent() -> Agent {
    let trusted = rustls_native_certs::load_native_certs().certs;
    let trusted = trusted
        .iter()
        .map(|it| Certificate::from_der(it).to_owned());
    let tls = TlsConfig::builder()
        .root_certs(trusted.into())
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let seconds = env::var("DEBUGINFOD_TIMEOUT")
        .ok()
        .and_then(|it| it.parse::<u16>().ok());
    let seconds = seconds
        .filter(|&it| it > 0)
        .map_or(SILENT_SECONDS, u64::from);
    let silence = Duration::from_secs(seconds);
    let config = Agent::config_builder()
        .tls_config(tls.build())
        .user_agent(concat!("cgc/", env!("CARGO_PKG_VERSION")))
        .timeout_resolve(Some(CONNECTING))
        .timeout_connect(Some(CONNECTING.min(silence)))
        .timeout_per_read(Some(silence))
        .timeout_global(Some(DOWNLOADING));
    config.build().into()
}

fn say(words: fmt::Arguments) {
    let _ = writeln!(io::stderr(), "cgc: {words}");
}
