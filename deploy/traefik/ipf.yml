# One site behind ipf, for Traefik's file provider. Change shop.example.com (three
# times) and the backend's address. See docs/reference/check.md.

http:
  routers:
    shop:
      rule: Host(`shop.example.com`)
      middlewares: [ipf-before, ipf-check, ipf-after]
      service: shop

  middlewares:
    # An empty value removes a header. Traefik then describes the request itself,
    # even if trustForwardHeader is turned on. The host is set, since the backend gets it too.
    ipf-before:
      headers:
        customRequestHeaders:
          X-Forwarded-Host: shop.example.com
          X-Forwarded-Method: ""
          X-Forwarded-Uri: ""

    # Traefik answers 500 if ipf is down.
    ipf-check:
      forwardAuth:
        # The last segment is the application.
        address: http://127.0.0.1:7081/check/traefik/shop.example.com
        trustForwardHeader: false
        # Leave this out before Traefik 3.6.9, which does not know it.
        maxResponseBodySize: 16384

    ipf-after:
      headers:
        customRequestHeaders:
          X-IPF-Token: ""
          # Some backends would take another client, host or path from these.
          Forwarded: ""
          X-Original-URL: ""
          X-Rewrite-URL: ""

  services:
    shop:
      loadBalancer:
        passHostHeader: true
        servers:
          - url: http://127.0.0.1:3000
