//! Starts the saving of counts for a process that serves, and finishes it at the end.

use crate::config::ConfigError;
use crate::observe;
use crate::policy::Gateway;
use crate::state::StateError;

/// For each config that is about to serve.
///
/// Only a newer release's file stops a start. Any other fault is reported, and tried again.
pub async fn open(gateway: &Gateway) -> Result<(), ConfigError> {
    if let Some(usage) = &gateway.usage {
        usage.apply();
    }
    let Some(state) = &gateway.state else {
        return Ok(());
    };
    match state.start().await {
        Err(newer @ StateError::Newer(_)) => Err(newer.at(&gateway.document())),
        _ => Ok(()),
    }
}

/// Before an upgrade, so that the successor starts from the present counts.
pub async fn save(gateway: &Gateway) {
    if let Some(state) = &gateway.state {
        let _ = state.start().await;
    }
}

pub async fn close(gateway: &Gateway) {
    let report = |cause: String| {
        observe::error("counts were not saved")
            .text("detail", &cause)
            .send();
    };

    if let Some(state) = &gateway.state
        && let Err(error) = state.close().await
    {
        report(error.to_string());
    }
    if let Some(usage) = &gateway.usage
        && let Err(error) = usage.recorder.finish().await
    {
        report(error.to_string());
    }
}

/// Whether a reloaded config names another folder than the one that is open.
pub fn has_moved(gateway: &Gateway) -> bool {
    let (Some(state), Some(named)) = (&gateway.state, &gateway.config.server.state_dir) else {
        return false;
    };
    gateway.document().path.with_file_name("").join(named) != state.path()
}
