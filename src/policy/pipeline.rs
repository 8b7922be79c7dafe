//! A request's way through the checks, in order.

use http::header::{ALLOW, LOCATION, ORIGIN};
use http::{HeaderValue, Method, StatusCode};

use super::router::host_of;
use super::throttle::Phase;
use super::{Exchange, Found, Mark, Reply, Upload, cors};
use crate::config::{Form, Source, join};
use crate::envelope::{Reason, Refusal, quote};
use crate::upstream::Upstream;

/// Headers by which some frameworks let a request pose as another method.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

pub enum Decision<'a> {
    Forward(Admitted<'a>),
    /// A redirect or a preflight's answer.
    Answer(Box<Reply>),
    Refuse(Refusal),
}

/// Proof that every check passed. Only this module can make one, and forwarding takes one.
pub struct Admitted<'a> {
    upstream: &'a Upstream,
}

impl<'a> Admitted<'a> {
    pub fn upstream(&self) -> &'a Upstream {
        self.upstream
    }
}

impl<'a> Exchange<'a> {
    pub async fn decide(&mut self, upload: &mut dyn Upload) -> Decision<'a> {
        self.stages(upload).await.unwrap_or_else(Decision::Refuse)
    }

    async fn stages(&mut self, upload: &mut dyn Upload) -> Result<Decision<'a>, Refusal> {
        let preflight = cors::preflight_method(&self.request);
        let routed = self.find_route(preflight.as_ref());
        if let Some(redirect) = self.https_redirect().filter(|_| {
            routed
                .as_ref()
                .err()
                .is_none_or(|refusal| refusal.reason.status() != 400)
        }) {
            return Ok(Decision::Answer(redirect));
        }
        let policy = self.policy;
        if let Some(cors) = policy
            .cors
            .as_ref()
            .filter(|_| self.request.headers.contains_key(ORIGIN))
        {
            if let Some(method) = &preflight {
                let answer = cors.preflight(self.request.headers, method);
                self.judge(
                    "cors",
                    answer.as_ref().map(drop).map_err(Clone::clone),
                    "the preflight is answered",
                )?;
                return answer.map(Decision::Answer);
            }
            self.judge(
                "cors",
                cors.check(self.request.headers),
                if cors.allowed(self.request.headers).is_some() {
                    "the origin is listed"
                } else {
                    "the origin is not listed, so no CORS headers are sent"
                },
            )?;
        }
        self.check_address()?;
        self.throttle(Phase::Unidentified, upload).await?;
        routed?;
        if let Some(csrf) = &policy.csrf {
            self.judge("csrf", csrf.check(self), "not a cross-site request")?;
        }
        if let Some((limit, length)) = policy
            .keys
            .max_body
            .zip(self.request.length)
            .filter(|(_, length)| *length > 0)
        {
            self.judge(
                "max_body",
                if length > limit.0 as u64 {
                    Err(Refusal::too_large(limit.0))
                } else {
                    Ok(())
                },
                "the body is small enough",
            )?;
        }

        let authenticated = self.authenticate(upload).await;
        if authenticated.is_err() && !policy.is_shadow() {
            self.throttle(Phase::Rejected, upload).await?;
        }
        let mut clean = self.enforce(authenticated)?;
        self.throttle(Phase::Identified, upload).await?;
        if clean {
            let authorised = self.authorise(upload).await;
            clean = self.enforce(authorised)?;
        }
        if let Some(validator) = &policy.validator {
            let valid = Box::pin(validator.check(self, upload)).await;
            let valid = self.judge("validate", valid, "the request fits its schemas");
            clean &= self.enforce(valid)?;
        }
        self.read_for_forwarding(clean, upload).await?;
        let mut upstream = self.choose_upstream(clean, upload).await?;
        // Last, so that a request refused for anything else does not use up its token.
        if clean && !self.caller.tickets.is_empty() {
            let spent = Box::pin(self.spend_tickets()).await;
            if !self.enforce(spent)? {
                upstream = Box::pin(self.choose_upstream(false, upload)).await?;
            }
        }
        self.note("upstream", Mark::Passed, || {
            (upstream.name.clone(), policy.at("upstream"))
        });
        let mut still_read = policy
            .keys
            .forward_headers
            .iter()
            .flatten()
            .flat_map(|(_, sources)| sources.iter())
            .chain(&upstream.config.hash);
        if !still_read.any(|source| matches!(source, Source::Body(_))) {
            // A parsed body can be far larger than its bytes.
            self.body.take();
        }
        Ok(Decision::Forward(Admitted { upstream }))
    }

    /// A request that only shadow mode lets through goes on as nobody's.
    async fn choose_upstream(
        &mut self,
        clean: bool,
        upload: &mut dyn Upload,
    ) -> Result<&'a Upstream, Refusal> {
        if !clean {
            self.disregarded = std::mem::take(&mut self.caller);
        }
        let policy = self.policy;
        let Some(upstream) = policy.upstream_for(self.tenant()) else {
            let refusal = Reason::TenantNotListed.because("no upstream serves this tenant");
            self.note("upstream", Mark::Refused, || {
                (refusal.detail.to_string(), policy.at("upstream"))
            });
            return Err(refusal);
        };
        self.load_for(upstream.config.hash.as_slice(), upload)
            .await?;
        Ok(upstream)
    }

    /// In shadow mode a refusal is recorded instead, and the result is `false`.
    fn enforce(&mut self, outcome: Result<(), Refusal>) -> Result<bool, Refusal> {
        let Err(refusal) = outcome else {
            return Ok(true);
        };
        // A request whose body broke off cannot be let through.
        if !self.policy.is_shadow()
            || matches!(
                refusal.reason,
                Reason::ClientTimeout | Reason::MalformedRequest
            )
        {
            return Err(refusal);
        }
        self.note("shadow", Mark::Shadowed, || {
            (
                format!("let through despite {}", refusal.reason.name()),
                self.policy.at("shadow"),
            )
        });
        self.shadowed.push(refusal);
        Ok(false)
    }

    /// A preflight takes the route of the request that it asks about, if that route has CORS.
    fn find_route(&mut self, preflight: Option<&Method>) -> Result<(), Refusal> {
        let (gateway, request) = (self.gateway, &self.request);
        let outcome = (|| {
            let host = host_of(request.authority)
                .ok_or_else(|| Reason::MalformedRequest.because("The Host is not valid"))?;
            Reason::MalformedRequest.unless(
                request.path.starts_with('/'),
                "The path must start with a slash",
            )?;
            let find = |method: &Method| gateway.find(&host, method, request.path);
            let asked = preflight
                .map(find)
                .transpose()?
                .flatten()
                .filter(|route| route.policy.cors.is_some());
            let Some(route) =
                asked.map_or_else(|| find(request.method), |route| Ok(Some(route)))?
            else {
                return Err(match gateway.candidates(&host, request.path).is_empty() {
                    true => Reason::NoRoute.because("no route matches"),
                    false => {
                        Reason::WrongMethod.because("routes match the path, but not the method")
                    }
                });
            };
            for method in self.posed_methods() {
                let same = method
                    .and_then(|method| find(&method).ok()?)
                    .is_some_and(|other| std::ptr::eq(other, route));
                Reason::AmbiguousPath.unless(same, "The method override names another route")?;
            }
            Ok(route)
        })();
        let route = outcome.inspect_err(|refusal| {
            self.note("route", Mark::Refused, || {
                (refusal.detail.to_string(), None)
            })
        })?;
        self.note("route", Mark::Passed, || {
            (route.name.clone(), Some(route.at.key("match")))
        });
        (self.route, self.policy) = (Some(route), &route.policy);
        Ok(())
    }

    /// The methods that override headers name; `None` for one that is no method.
    pub fn posed_methods(&self) -> impl Iterator<Item = Option<Method>> {
        let is_override = |name: &str| {
            METHOD_OVERRIDES
                .iter()
                .any(|known| super::forward::reads_as(name, known))
        };
        let named = self
            .request
            .headers
            .iter()
            .filter(move |(name, _)| is_override(name.as_str()));
        named.map(|(_, value)| Method::from_bytes(&value.as_bytes().to_ascii_uppercase()).ok())
    }

    /// The `Allow` header of a 405.
    pub(super) fn allow(&self, reply: &mut Reply) {
        let routes = self.gateway.candidates(
            &host_of(self.request.authority).unwrap_or_default(),
            self.request.path,
        );
        let mut methods: Vec<_> = routes
            .iter()
            .flat_map(|route| &route.pattern.methods)
            .map(|verb| verb.0.as_str())
            .collect();
        if methods.contains(&"GET") {
            methods.push("HEAD");
        }
        methods.sort_unstable();
        methods.dedup();
        reply.set(ALLOW, &join(methods, ", "));
    }

    fn https_redirect(&self) -> Option<Box<Reply>> {
        let port = match self
            .policy
            .keys
            .https_redirect
            .as_ref()
            .filter(|_| !self.client.https)?
        {
            Form::Short(false) => return None,
            Form::Table(redirect) if redirect.port.get() != 443 => format!(":{}", redirect.port),
            _ => String::new(),
        };
        let host = host_of(self.client.host.unwrap_or(self.request.authority))?;
        let query = self
            .request
            .query
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        let mut reply = Box::new(Reply::empty(StatusCode::PERMANENT_REDIRECT));
        reply.headers.insert(
            LOCATION,
            HeaderValue::try_from(format!("https://{host}{port}{}{query}", self.request.path))
                .ok()?,
        );
        self.note("https_redirect", Mark::Note, || {
            (
                "plain HTTP is redirected".into(),
                self.policy.at("https_redirect"),
            )
        });
        Some(reply)
    }

    fn check_address(&self) -> Result<(), Refusal> {
        let (keys, ip) = (&self.policy.keys, self.client.ip);
        if let Some(denied) = &keys.deny_ips {
            self.judge(
                "deny_ips",
                Reason::IpDenied.unless(!denied.holds(ip), "the address is on the deny list"),
                "the address is not listed",
            )?;
        }
        if let Some(allowed) = &keys.allow_ips {
            self.judge(
                "allow_ips",
                Reason::IpDenied.unless(allowed.holds(ip), "the address is not on the allow list"),
                "the address is listed",
            )?;
        }
        Ok(())
    }

    async fn read_for_forwarding(
        &mut self,
        clean: bool,
        upload: &mut dyn Upload,
    ) -> Result<(), Refusal> {
        let keys = &self.policy.keys;
        for sources in keys
            .forward_headers
            .iter()
            .flat_map(|headers| headers.values())
        {
            self.load_for(sources, upload).await?;
        }
        if let Some(sources) = keys
            .unverified_tenant
            .as_ref()
            .filter(|_| self.caller.principal().is_none() && clean)
        {
            self.load_for(sources, upload).await?;
            let named = self.read_agreed(sources);
            Reason::AmbiguousValue.unless(
                named != Found::Unclear,
                "The request names more than one tenant",
            )?;
            self.named_tenant = named.one().map(Into::into);
            self.note("unverified_tenant", Mark::Note, || {
                (
                    quote(self.tenant().unwrap_or_default()),
                    self.policy.at("unverified_tenant"),
                )
            });
        }
        Ok(())
    }
}
