//! A config's routes, and the finding of one among them.

use std::ops::Deref;
use std::sync::Arc;

use http::Method;

use super::route::Route;
use super::router::Router;
use crate::envelope::Refusal;

/// In the order of the file. Each is shared, so that a request can keep its own route and no other.
#[derive(Default)]
pub struct Routes {
    list: Vec<Arc<Route>>,
    router: Router,
}

impl Routes {
    /// Fails with an earlier route that takes some of the same requests, if neither is the more
    /// specific.
    pub(super) fn add(&mut self, route: Route) -> Result<(), &Route> {
        self.list.push(route.into());
        let added = self.router.add(&self.list);
        added.map_err(|earlier| &*self.list[earlier])
    }

    /// Each pattern of each `[[route]]`.
    pub fn iter(&self) -> impl Iterator<Item = &Route> + Clone {
        self.list.iter().map(Deref::deref)
    }

    /// For each `[[route]]`, all its patterns.
    pub fn lists(&self) -> impl Iterator<Item = &[Arc<Route>]> {
        self.list.chunk_by(|one, next| one.is_listed_with(next))
    }

    /// One for each `[[route]]`, however many patterns it lists.
    pub fn written(&self) -> impl Iterator<Item = &Route> {
        self.lists().filter_map(|list| Some(&**list.first()?))
    }

    /// `host` is in lower case, with no port.
    pub fn find(
        &self,
        host: &str,
        method: &Method,
        path: &str,
    ) -> Result<Option<&Arc<Route>>, Refusal> {
        self.router.find(&self.list, host, method, path)
    }

    /// Every route that matches the host and the path, whatever its methods, most specific first.
    pub fn candidates(&self, host: &str, path: &str) -> Vec<&Route> {
        self.router.candidates(&self.list, host, path)
    }

    /// Whether no route is for just one of two hosts.
    pub(super) fn treat_alike(&self, one: &str, other: &str) -> bool {
        self.router.treats_alike(one, other)
    }
}
