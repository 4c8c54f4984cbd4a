"""DYNBPS"""
