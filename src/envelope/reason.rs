//! The fixed set of reasons for which the gateway refuses a request. Their names appear in logs,
//! metric labels and `error_codes`, so they never change.

use http::StatusCode;

use crate::observe::Channel;

macro_rules! reasons {
    ($($channel:ident { $($variant:ident $name:literal $status:ident,)* })*) => {
        /// Why a request was refused. Each reason has one name, one status and one log channel.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $($($variant,)*)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$($(Self::$variant,)*)*];

            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$variant => $name,)*)*
                }
            }

            pub fn status(self) -> StatusCode {
                match self {
                    $($(Self::$variant => StatusCode::$status,)*)*
                }
            }

            /// Where the refusal is logged, beside the access log.
            pub fn channel(self) -> Channel {
                match self {
                    $($(Self::$variant => Channel::$channel,)*)*
                }
            }
        }
    };
}

reasons! {
    Api {
        NoRoute "no_route" NOT_FOUND,
        WrongMethod "wrong_method" METHOD_NOT_ALLOWED,
        MalformedBody "malformed_body" BAD_REQUEST,
        UnsupportedBody "unsupported_body" UNSUPPORTED_MEDIA_TYPE,
        BodyTooLarge "body_too_large" PAYLOAD_TOO_LARGE,
        SchemaViolation "schema_violation" UNPROCESSABLE_ENTITY,
    }
    Security {
        MalformedRequest "malformed_request" BAD_REQUEST,
        AmbiguousPath "ambiguous_path" BAD_REQUEST,
        AmbiguousValue "ambiguous_value" BAD_REQUEST,
        UrlTooLong "url_too_long" URI_TOO_LONG,
        HeadTooLarge "head_too_large" REQUEST_HEADER_FIELDS_TOO_LARGE,
        ClientTimeout "client_timeout" REQUEST_TIMEOUT,
        IpDenied "ip_denied" FORBIDDEN,
        Cors "cors" FORBIDDEN,
        Csrf "csrf" FORBIDDEN,
        RateExceeded "rate_exceeded" TOO_MANY_REQUESTS,
        QuotaExceeded "quota_exceeded" TOO_MANY_REQUESTS,
        ConcurrencyExceeded "concurrency_exceeded" TOO_MANY_REQUESTS,
        LimitUnavailable "limit_unavailable" SERVICE_UNAVAILABLE,
        Overloaded "overloaded" SERVICE_UNAVAILABLE,
        UpstreamBusy "upstream_busy" SERVICE_UNAVAILABLE,
        QueueFull "queue_full" SERVICE_UNAVAILABLE,
        QueueTimeout "queue_timeout" SERVICE_UNAVAILABLE,
    }
    Auth {
        NoCredential "no_credential" UNAUTHORIZED,
        MalformedCredential "malformed_credential" UNAUTHORIZED,
        WrongAlgorithm "wrong_algorithm" UNAUTHORIZED,
        UnknownKey "unknown_key" UNAUTHORIZED,
        BadSignature "bad_signature" UNAUTHORIZED,
        Expired "expired" UNAUTHORIZED,
        NotYetValid "not_yet_valid" UNAUTHORIZED,
        WrongIssuer "wrong_issuer" UNAUTHORIZED,
        WrongAudience "wrong_audience" UNAUTHORIZED,
        MissingClaim "missing_claim" UNAUTHORIZED,
        WrongClaim "wrong_claim" UNAUTHORIZED,
        WrongTenantClaim "wrong_tenant_claim" UNAUTHORIZED,
        NoPrincipal "no_principal" UNAUTHORIZED,
        NoTenant "no_tenant" UNAUTHORIZED,
        WrongTenant "wrong_tenant" UNAUTHORIZED,
        WrongKind "wrong_kind" UNAUTHORIZED,
        WrongUrl "wrong_url" UNAUTHORIZED,
        WrongSignedMethod "wrong_signed_method" UNAUTHORIZED,
        WrongPayload "wrong_payload" UNAUTHORIZED,
        SignerDenied "signer_denied" UNAUTHORIZED,
        UntrustedCertificate "untrusted_certificate" UNAUTHORIZED,
        Revoked "revoked" UNAUTHORIZED,
        InactiveToken "inactive_token" UNAUTHORIZED,
        UnknownAccount "unknown_account" UNAUTHORIZED,
        StaleVersion "stale_version" UNAUTHORIZED,
        NotSignedIn "not_signed_in" UNAUTHORIZED,
        Replayed "replayed" UNAUTHORIZED,
        UnboundToken "unbound_token" UNAUTHORIZED,
        WrongBinding "wrong_binding" UNAUTHORIZED,
        InvalidProof "invalid_proof" UNAUTHORIZED,
        ReplayedProof "replayed_proof" UNAUTHORIZED,
        KeysUnavailable "keys_unavailable" SERVICE_UNAVAILABLE,
        StoreUnavailable "store_unavailable" SERVICE_UNAVAILABLE,
        AccountUnavailable "account_unavailable" SERVICE_UNAVAILABLE,
        ProviderUnavailable "provider_unavailable" SERVICE_UNAVAILABLE,
        TooManyFailures "too_many_failures" TOO_MANY_REQUESTS,
        SingleUseFull "single_use_full" SERVICE_UNAVAILABLE,
        LoginFailed "login_failed" BAD_REQUEST,
        LoginDenied "login_denied" FORBIDDEN,
        ServiceDenied "service_denied" FORBIDDEN,
        MissingRole "missing_role" FORBIDDEN,
        MissingScope "missing_scope" FORBIDDEN,
        TenantMismatch "tenant_mismatch" FORBIDDEN,
        TenantNotListed "tenant_not_listed" FORBIDDEN,
    }
    System {
        UpstreamUnreachable "upstream_unreachable" BAD_GATEWAY,
        UpstreamFailed "upstream_failed" BAD_GATEWAY,
        UpstreamUnhealthy "upstream_unhealthy" SERVICE_UNAVAILABLE,
        UpstreamTimeout "upstream_timeout" GATEWAY_TIMEOUT,
        Panic "panic" INTERNAL_SERVER_ERROR,
    }
}

impl Reason {
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|known| known.name() == name)
    }

    /// Whether the detail only tells a client what is wrong with its own request, and so is the
    /// error's message even without `errors.reasons`.
    pub(super) fn speaks_for_itself(self) -> bool {
        matches!(self.status().as_u16(), 400 | 413 | 414 | 415 | 431)
    }
}
