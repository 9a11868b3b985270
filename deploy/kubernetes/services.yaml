apiVersion: v1
kind: Service
metadata:
  name: minibar
spec:
  selector: {app: minibar}
  ports:
    - {name: proxy, port: 80, targetPort: proxy}
---
# Any node takes a purge for the whole fleet. One node is minibar-0.minibar-admin:9090.
apiVersion: v1
kind: Service
metadata:
  name: minibar-admin
spec:
  clusterIP: None
  selector: {app: minibar}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
