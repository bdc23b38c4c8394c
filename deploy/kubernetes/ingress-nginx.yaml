# One site behind ingress-nginx, which asks the Service of ipf.yaml. Change the namespace
# (twice), shop.example.com (twice) and the backend. See docs/reference/check.md.

# Without this map ingress-nginx sends neither header, and every request is refused.
apiVersion: v1
kind: ConfigMap
metadata:
  name: ipf-check-headers
data:
  X-Forwarded-Host: $host
  X-Original-URI: $request_uri
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: shop
  annotations:
    # The last segment is the application. Set neither auth-method, which repeats
    # X-Original-URI, nor auth-cache-key, which shares one client's verdict with others.
    nginx.ingress.kubernetes.io/auth-url: http://ipf.default.svc.cluster.local:7081/check/nginx/shop.example.com
    nginx.ingress.kubernetes.io/auth-proxy-set-headers: default/ipf-check-headers
    # A refusal comes in headers, and one with a long reason needs more than the default.
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
spec:
  ingressClassName: nginx
  rules:
    - host: shop.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: shop, port: {number: 3000}}
