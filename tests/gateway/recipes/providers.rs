//! Each identity provider's page, given signed tokens in that provider's shape.

use super::*;

/// A page's gateway, and the claims of a token that the page means to admit.
struct Provider {
    gateway: Gateway,
    backend: Backend,
    claims: Value,
    request: &'static str,
}

impl Provider {
    fn new(name: &str, claims: Value) -> Self {
        Self::of_config(name, 0, "GET /books", claims)
    }

    fn of_config(name: &str, nth: usize, request: &'static str, claims: Value) -> Self {
        let backend = Backend::start();
        let recipe = Recipe::open(name).replacing(BACKEND, &backend.url);
        recipe.install(recipe.blocks("toml")[nth]);

        let provider = Self {
            gateway: recipe.launch(),
            backend,
            claims,
            request,
        };
        provider.refuses(json!({ "iss": "https://other.example" }), "wrong_issuer");
        if !provider.claims["aud"].is_null() {
            provider.refuses(json!({ "aud": "other" }), "wrong_audience");
        }
        provider
    }

    fn send(&self, request: &str, changes: Value) -> Reply {
        let token = PROVIDER.bearer(with(&self.claims, changes));
        self.gateway.send(request, &[&token], "")
    }

    /// The token passes, and the backend gets these headers.
    #[track_caller]
    fn forwards(&self, headers: &[(&str, &str)]) -> &Self {
        assert_eq!(self.send(self.request, json!({})).status, 200);
        for (name, value) in headers {
            assert_eq!(self.backend.header(name).as_deref(), Some(*value));
        }
        self
    }

    #[track_caller]
    fn refuses(&self, changes: Value, reason: &str) -> &Self {
        let reply = self.send(self.request, changes);
        assert_eq!(self.gateway.reason(&reply), reason);
        self
    }

    /// The token reaches `path` only with these changes.
    #[track_caller]
    fn opens(&self, path: &str, changes: Value) -> &Self {
        let request = format!("GET {path}");
        assert_eq!(self.send(&request, json!({})).status, 403);
        assert_eq!(self.send(&request, changes).status, 200);
        self
    }
}

const PRINCIPAL: &str = "x-principal-id";
const SCOPES: &str = "x-principal-scopes";
const TENANT: &str = "x-tenant-id";

#[test]
fn auth0() {
    let claims = json!({
        "iss": "https://TENANT.us.auth0.com/",
        "aud": ["https://api.example.com", "https://TENANT.us.auth0.com/userinfo"],
        "sub": "auth0|7",
        "scope": "openid read:books",
    });

    Provider::new("auth0", claims)
        .forwards(&[(PRINCIPAL, "auth0|7"), (SCOPES, "openid read:books")])
        .opens("/admin", json!({ "https://example.com/roles": ["admin"] }));
}

#[test]
fn authentik() {
    let claims = json!({
        "iss": "https://id.example.com/application/o/SLUG/",
        "aud": "CLIENT_ID",
        "sub": "7f",
        "groups": ["authentik Users"],
    });

    Provider::new("authentik", claims)
        .forwards(&[(PRINCIPAL, "7f")])
        .opens("/admin", json!({ "groups": ["admin"] }));
}

#[test]
fn clerk() {
    let claims = json!({
        "iss": "https://clerk.example.com",
        "azp": "https://app.example.com",
        "sub": "user_7",
        "sts": "active",
        "o": { "id": "org_1", "rol": "member" },
    });

    Provider::new("clerk", claims)
        .forwards(&[(PRINCIPAL, "user_7"), (TENANT, "org_1")])
        .refuses(json!({ "azp": "https://other.example" }), "wrong_claim")
        .refuses(json!({ "sts": "pending" }), "wrong_claim")
        .refuses(json!({ "o": null }), "no_tenant")
        .opens("/admin", json!({ "o": { "id": "org_1", "rol": "admin" } }));
}

#[test]
fn cognito() {
    let claims = json!({
        "iss": "https://cognito-idp.REGION.amazonaws.com/POOL_ID",
        "client_id": "CLIENT_ID",
        "token_use": "access",
        "sub": "7",
        "scope": "books/read",
    });

    Provider::new("cognito", claims)
        .forwards(&[(PRINCIPAL, "7"), (SCOPES, "books/read")])
        .refuses(json!({ "client_id": "other" }), "wrong_claim")
        .refuses(json!({ "token_use": "id" }), "wrong_claim")
        .opens("/admin", json!({ "cognito:groups": ["admin"] }));
}

#[test]
fn entra() {
    let issuer = |tenant: &str| format!("https://login.microsoftonline.com/{tenant}/v2.0");
    let of_tenant = |tenant: &str| json!({ "iss": issuer(tenant), "tid": tenant });
    let user =
        json!({ "aud": "CLIENT_ID", "sub": "pairwise", "oid": "7", "scp": "access_as_user" });

    Provider::new("entra", with(&user, of_tenant("TENANT_ID")))
        .forwards(&[(PRINCIPAL, "7")])
        .refuses(json!({ "scp": null }), "missing_scope")
        .opens("/jobs", json!({ "scp": null, "roles": ["Jobs.Run"] }));

    Provider::of_config("entra", 1, "GET /books", with(&user, of_tenant("FIRST")))
        .forwards(&[(TENANT, "FIRST")])
        .refuses(of_tenant("THIRD"), "wrong_claim")
        .refuses(json!({ "iss": issuer("SECOND") }), "wrong_issuer");
}

#[test]
fn firebase() {
    let claims = json!({
        "iss": "https://securetoken.google.com/PROJECT_ID",
        "aud": "PROJECT_ID",
        "sub": "7",
        "email_verified": true,
    });

    Provider::new("firebase", claims)
        .forwards(&[(PRINCIPAL, "7")])
        .refuses(json!({ "email_verified": false }), "wrong_claim")
        .refuses(json!({ "email_verified": null }), "wrong_claim")
        .opens("/admin", json!({ "roles": ["admin"] }));
}

#[test]
fn github_actions() {
    let claims = json!({
        "iss": "https://token.actions.githubusercontent.com",
        "aud": "https://api.example.com",
        "sub": "repo:acme/shop:ref:refs/heads/main",
        "repository": "acme/shop",
        "repository_id": "123456789",
        "ref": "refs/heads/main",
        "event_name": "push",
        "sha": "c0ffee",
    });

    Provider::of_config("github-actions", 0, "POST /deploy", claims)
        .forwards(&[(PRINCIPAL, "acme/shop"), ("x-commit", "c0ffee")])
        .refuses(json!({ "repository_id": "1" }), "wrong_claim")
        .refuses(json!({ "ref": "refs/heads/draft" }), "wrong_claim")
        .refuses(
            json!({ "event_name": "pull_request_target" }),
            "wrong_claim",
        );
}

#[test]
fn google() {
    let claims = json!({
        "iss": "accounts.google.com",
        "aud": "CLIENT_ID.apps.googleusercontent.com",
        "sub": "7",
        "hd": "example.com",
        "email": "ann@example.com",
    });

    Provider::new("google", claims)
        .forwards(&[(PRINCIPAL, "7"), ("x-email", "ann@example.com")])
        .refuses(json!({ "hd": null }), "wrong_claim");
}

#[test]
fn keycloak() {
    let claims = json!({
        "iss": "https://id.example.com/realms/REALM",
        "aud": ["api", "account"],
        "typ": "Bearer",
        "sub": "7",
        "scope": "profile email",
        "realm_access": { "roles": ["offline_access"] },
    });

    Provider::new("keycloak", claims)
        .forwards(&[(PRINCIPAL, "7")])
        .refuses(json!({ "aud": "account" }), "wrong_audience")
        .refuses(json!({ "typ": "ID" }), "wrong_claim")
        .opens("/admin", json!({ "realm_access": { "roles": ["admin"] } }));
}

#[test]
fn kubernetes() {
    let pod = |namespace: &str, account: &str| {
        json!({
            "iss": "https://kubernetes.default.svc.cluster.local",
            "aud": ["api"],
            "sub": format!("system:serviceaccount:{namespace}:{account}"),
            "kubernetes.io": { "namespace": namespace, "serviceaccount": { "name": account } },
        })
    };

    Provider::new("kubernetes", pod("shop", "deployer"))
        .forwards(&[(TENANT, "shop")])
        .refuses(pod("default", "default"), "tenant_not_listed")
        .opens("/admin", pod("ops", "deployer"));
}

#[test]
fn okta() {
    let claims = json!({
        "iss": "https://ORG.okta.com/oauth2/default",
        "aud": "api://default",
        "sub": "ann@example.com",
        "scp": ["books", "openid"],
        "groups": ["Everyone"],
    });

    Provider::new("okta", claims)
        .forwards(&[(PRINCIPAL, "ann@example.com"), (SCOPES, "books openid")])
        .refuses(json!({ "iss": "https://ORG.okta.com" }), "wrong_issuer")
        .opens("/admin", json!({ "groups": ["admin"] }));
}

#[test]
fn supabase() {
    let claims = json!({
        "iss": "https://PROJECT_REF.supabase.co/auth/v1",
        "aud": "authenticated",
        "sub": "7",
        "role": "authenticated",
        "is_anonymous": false,
        "user_metadata": { "roles": ["admin"] },
    });

    Provider::new("supabase", claims)
        .forwards(&[(PRINCIPAL, "7")])
        .refuses(json!({ "is_anonymous": true }), "wrong_claim")
        .opens("/admin", json!({ "app_metadata": { "roles": ["admin"] } }));
}

#[test]
fn zitadel() {
    const ROLES: &str = "urn:zitadel:iam:org:project:PROJECT_ID:roles";
    let claims = json!({
        "iss": "https://INSTANCE.zitadel.cloud",
        "aud": ["CLIENT_ID", "PROJECT_ID"],
        "sub": "7",
        ROLES: { "member": { "1": "acme.example" } },
    });

    Provider::new("zitadel", claims)
        .forwards(&[(PRINCIPAL, "7")])
        .refuses(json!({ ROLES: null }), "missing_role")
        .opens(
            "/admin",
            json!({ ROLES: { "admin": { "1": "acme.example" } } }),
        );
}
