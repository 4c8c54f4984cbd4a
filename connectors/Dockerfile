# From the repository's root: docker build -f connectors/Dockerfile -t streamst .
FROM python:3.12-slim
COPY pyproject.toml README.md /src/
COPY streamst /src/streamst
RUN pip install --no-cache-dir '/src[s3]' \
    && useradd --create-home --uid 1000 streamst
USER streamst
ENTRYPOINT ["streamst"]
