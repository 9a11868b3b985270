apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: minibar
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: minibar}
