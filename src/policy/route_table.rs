//! Compiles `[defaults]`, each `[policy.NAME]` and each `[[route]]`, and goes on past a mistake in
//! one of them to find the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::compiled::Policy;
use super::gateway::{Gateway, sections};
use super::route::Route;
use super::routes::Routes;
use crate::config::route::{self, PolicyConfig};
use crate::config::{ConfigError, KeyPath, Loader, OneOrMany};

type Policies = BTreeMap<String, Arc<Policy>>;

impl Gateway {
    /// Compiles `[defaults]`, and returns each `[policy.NAME]` laid over it.
    pub(super) fn compile_policies(
        &mut self,
        loader: &mut Loader,
    ) -> Result<Policies, ConfigError> {
        let at = KeyPath::top("defaults");
        self.defaults =
            self.compile_policy(loader, &at, self.config.defaults.clone(), &self.defaults)?;

        sections(
            loader,
            "policy",
            &self.config.policy,
            |loader, at, _, keys| self.compile_policy(loader, at, keys.clone(), &self.defaults),
        )
    }

    /// The table at `at` laid over `base`, less each key that has a mistake.
    fn compile_policy(
        &self,
        loader: &mut Loader,
        at: &KeyPath,
        mut own: PolicyConfig,
        base: &Arc<Policy>,
    ) -> Result<Arc<Policy>, ConfigError> {
        loop {
            if !loader.mistakes.is_empty() {
                leave_out_doubted(loader, at, &mut own);
            }
            let error = match Policy::compile(loader, self, at, &own, base) {
                Ok(policy) => return Ok(policy),
                Err(error) => error,
            };

            let mut keys = own.written().into_iter().map(|key| at.key(key));
            let culprit = keys.find(|key| error.is_about(key) && !loader.mistakes.doubts(key));
            loader.mistakes.report(error)?;
            match culprit {
                Some(key) => loader.mistakes.doubt(key),
                None => {
                    loader.mistakes.doubt(at.clone());
                    return Ok(base.clone());
                }
            }
        }
    }

    pub(super) fn compile_routes(
        &mut self,
        loader: &mut Loader,
        routes: Vec<route::Route>,
        policies: &Policies,
    ) -> Result<(), ConfigError> {
        let mut compiled = Routes::default();
        let mut names = HashMap::default();

        for (index, mut config) in routes.into_iter().enumerate() {
            let at = KeyPath::top("route").key(index);
            loader.ensure_room(&at, 0)?;
            let policy = self.policy_of(loader, &at, &mut config, policies)?;

            let is_placed = !["match", "host"]
                .iter()
                .any(|key| loader.mistakes.doubts(&at.key(key)));
            if !is_placed {
                continue;
            }
            let compile = |loader: &mut Loader| Route::compile(loader, &at, &config, &policy);
            let routes = loader.attempt(&at, compile)?.unwrap_or_default();

            let mut clash = None;
            if let Some(route) = routes.first() {
                let first = *names.entry(route.name.clone()).or_insert(index);
                clash = (first != index).then(|| same_name(loader, &at, first));
            }
            for route in routes {
                let is_doubted = |key: &str| doubts_key(loader, &at, &config, key);
                for error in route.check_policy(loader, is_doubted) {
                    loader.mistakes.report(error)?;
                }
                // Routes that tie have one name by default, and the tie says more.
                clash = add_route(loader, &mut compiled, route).err().or(clash);
            }
            if let Some(error) = clash {
                loader.mistakes.report(error)?;
            }
            self.policies_used.extend(config.policy);
        }

        self.routes = loader.table(compiled.into());
        Ok(())
    }

    /// Takes the route's own keys, and lays them over its policy or the defaults.
    fn policy_of(
        &self,
        loader: &mut Loader,
        at: &KeyPath,
        config: &mut route::Route,
        policies: &Policies,
    ) -> Result<Arc<Policy>, ConfigError> {
        let mut base = &self.defaults;
        if let Some(name) = &config.policy {
            let at = at.key("policy");
            let found = loader.attempt(&at, |loader| loader.find(&at, "policy", name, policies))?;
            base = found.unwrap_or(base);
        }

        let own = config.take_keys();
        if own == PolicyConfig::default() {
            return Ok(base.clone());
        }
        self.compile_policy(loader, at, own, base)
    }
}

fn add_route(loader: &Loader, routes: &mut Routes, route: Route) -> Result<(), ConfigError> {
    let at = route.at.key("match");
    let Err(earlier) = routes.add(route) else {
        return Ok(());
    };

    if earlier.at.key("match") == at {
        let message = format!("\"{}\" is in this list twice", earlier.pattern);
        return Err(loader.error(&at, message).help("remove one of the two"));
    }

    let message = format!("this route ties with \"{}\"", earlier.name);
    let help = "give them different methods, hosts or paths; letter case does not count";
    let error = loader.error(&at, message).help(help);
    Err(error.first_seen(loader.error(&earlier.at.key("match"), "")))
}

fn same_name(loader: &Loader, at: &KeyPath, first: usize) -> ConfigError {
    let first = loader.error(&KeyPath::top("route").key(first).key("name"), "");
    let error = loader.error(&at.key("name"), "another route has this name");
    error.first_seen(first)
}

fn leave_out_doubted(loader: &Loader, at: &KeyPath, own: &mut PolicyConfig) {
    for key in own.written() {
        if loader.mistakes.doubts(&at.key(key)) {
            own.unset(key);
        }
    }
    // The inherited limits were never meant to bear this table's `cost`.
    if loader.mistakes.doubts(&at.key("limits")) {
        own.limits = Some(OneOrMany::default());
    }
}

/// Whether a mistake leaves it open what a policy key of the route at `at` was meant to be.
fn doubts_key(loader: &Loader, at: &KeyPath, config: &route::Route, key: &str) -> bool {
    if loader.mistakes.is_empty() {
        return false;
    }
    let policy = config.policy.as_ref();
    let mut places = vec![
        at.key("policy"),
        at.key(key),
        KeyPath::top("defaults").key(key),
    ];
    places.extend(policy.map(|name| KeyPath::top("policy").key(name).key(key)));
    places.iter().any(|at| loader.mistakes.doubts(at))
}
